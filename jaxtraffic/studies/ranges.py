"""How far the fit's uncertainty moves a scenario's delay, queue and clearing time."""

from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtraffic.calibration.result import Fit
from jaxtraffic.errors import SolveError
from jaxtraffic.macroscopic.road import simulate
from jaxtraffic.macroscopic.scenario import without_events
from jaxtraffic.studies.fitted_road import FLOWS, Draw, FittedRoad
from jaxtraffic.studies.scenario_file import ScenarioFile

_ENDS = (0.05, 0.95)
_LEAST_SOLVED = 0.9


def ranges(fit: Fit, file: ScenarioFile, truck_share: float | None, count: int) -> dict[str, Any]:
    """90% ranges, from one batched run. None stands for a queue that outlasts the run."""

    def figures(draw: Draw) -> dict[str, Array]:
        road = FittedRoad(fit, truck_share, draw)
        scenario = file.scenario(road)
        cases = [scenario, without_events(scenario)] if scenario.events else [scenario]
        runs = jax.vmap(lambda x: simulate(road.model, x, **file.options(), forward_mode=True))(
            jax.tree.map(lambda *leaves: jnp.stack(leaves), *cases)
        )
        delay = runs.delay.sum(axis=1)
        return {
            "delay_veh_h": delay[0],
            "delay_from_events_veh_h": delay[0] - delay[-1],
            "longest_queue_km": runs.queue_km[0].max(),
            "cleared_minute": runs.cleared_at[0],
        }

    models, mixtures = fit.draws(count)
    drawn = eqx.filter_jit(jax.vmap(figures))((models, mixtures, _draw_flows(fit, count)))
    solved = np.isfinite(drawn["delay_from_events_veh_h"])
    if solved.mean() < _LEAST_SOLVED:
        raise SolveError(f"Only {solved.sum()} of {count} draws of this fit could be simulated.")
    found: dict[str, Any] = {"draws": int(solved.sum())}
    for name, values in drawn.items():
        ends = np.quantile(np.asarray(values)[solved], _ENDS, method="nearest")
        found[name] = [float(end) if np.isfinite(end) else None for end in ends]
    return found


def _draw_flows(fit: Fit, count: int) -> dict[str, Any]:
    """These come from the time series, not the diagram, so each is drawn from its own interval."""
    random, spread = np.random.default_rng(0), 2 * NormalDist().inv_cdf(_ENDS[1])
    estimates = {name: fit.estimates[name] for name in FLOWS if name in fit.estimates}
    return {
        name: random.lognormal(np.log(e.value), np.log(e.upper / e.lower) / spread, count)
        for name, e in estimates.items()
    }
