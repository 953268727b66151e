"""Switch off each rule of the corridor fit in turn, and score five real corridors without it.

docs/corridor-results.md says what the folder must hold. All of it takes about an hour of CPU.
"""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from timing import publish

import jaxtraffic as jt
from jaxtraffic.corridor import boundaries, diagnostics, fitting, optimisation, starting_values
from jaxtraffic.macroscopic.queue_rule import QueueRule


def starting_with(**changes: Callable[[Any], Any]) -> Any:
    """A patch on starting values. The search only scales them, so a zero stays zero."""
    original = fitting.starting_values

    def changed(*arguments: Any) -> Any:
        values = original(*arguments)
        for name, change in changes.items():
            if name in values.ends._fields:
                ends = values.ends._replace(**{name: change(getattr(values.ends, name))})
                values = values._replace(ends=ends)
            else:
                values = values._replace(**{name: change(getattr(values, name))})
        return values

    return patch.object(fitting, "starting_values", changed)


RULES = {
    "none": nullcontext(),
    "excess demand": starting_with(backlog=lambda x: 0 * x),
    "exit by speed": starting_with(exit_by_speed=lambda x: 1e-9 * x),
    "inner limit": starting_with(inner_gain=lambda x: 0 * x),
    "inner limit's half hours": patch.object(boundaries, "_QUEUE_GROWTH_S", 0),
    "slowing": starting_with(slowing=lambda x: 0 * x),
    "measured drops": starting_with(bottleneck_drop=lambda x: 0 * x),
    "recurrent bottlenecks": patch.object(starting_values, "_recurrent_discharges", lambda *_: {}),
    "wave speed from ripples": patch.object(starting_values, "queue_wave_speed", lambda _: None),
    "incidents": patch.object(diagnostics, "_INCIDENT_BELOW", 0),
    "incidents in cars": patch.object(diagnostics, "_TRUCK_IN_CARS", 1),
    "incidents left to the exit": patch.object(diagnostics, "DISTURBED", QueueRule(0)),
    "slow ends unscored": patch.object(optimisation, "DISTURBED", QueueRule(speed_fraction=0)),
}
CORRIDORS = ["prague", "i210", "m42", "a5", "i24"]


def score(folder: Path, name: str) -> float:
    """The congested RMSE of the held-out rows, or for I-24 the MAPE in percent."""
    rows = jt.read(folder / f"{name}.csv.gz")
    options: dict[str, Any] = {
        "i210": {kind: folder / f"i210_{kind}.csv.gz" for kind in ("on_ramps", "off_ramps")},
        "m42": {"hold_out": ["P6612", "P6591", "P6576", "P6500", "P6477"]},
        "a5": {"hold_out": list(rows.stations.index[3:-1:4])},
    }
    scores = jt.replay(rows, **options.get(name, {})).scores.xs("model", level=1).iloc[-1]
    return 100 * scores["mape"] if name == "i24" else scores["congested_rmse"]


def remembering(function: Callable[..., Any], key: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, called only once for each `key` of its arguments."""
    known = {}

    def remembered(*arguments: Any) -> Any:
        if (name := key(*arguments)) not in known:
            known[name] = function(*arguments)
        return known[name]

    return remembered


def search_key(_: Any, start: Any, measured: Any, boundary: Any, *rest: Any) -> tuple:
    """A rule that doesn't touch a corridor leaves this as it is, which saves a search."""
    arrays = jax.tree.leaves((start, boundary, rest[1]))
    return optimisation.DISTURBED, *(np.asarray(x).tobytes() for x in arrays)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--only", nargs="+", choices=CORRIDORS, default=CORRIDORS)
parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)
fitting._shared_diagram = remembering(fitting._shared_diagram, lambda _, x: tuple(x.names))
fitting.optimise = remembering(fitting.optimise, search_key)

records = {rule: {"without": rule} for rule in args.rules}
for name in args.only:
    for rule in args.rules:
        with RULES[rule]:
            records[rule][name] = score(args.folder, name)
        print(f"{name} without {rule}: {records[rule][name]:.1f}", flush=True)
publish(list(records.values()), args.out / "corridor-rules.csv")
