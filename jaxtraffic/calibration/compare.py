"""The kinetic model beside the classical ones, scored on rows that none was fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.calibration.fit import Progress, fit_road
from jaxtraffic.calibration.options import GAMMA, KINETIC, LEARNED, OWN
from jaxtraffic.calibration.settings import (
    CURVE_NAMES,
    Data,
    Settings,
    observations,
    require_fittable,
)
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import DAY_S
from jaxtraffic.errors import InputError, SolveError

COLUMNS = ("rmse", "rmse_congested", "nll", "pinball", "coverage", "coverage_congested")
CLASS_COLUMNS = ("rmse_car", "rmse_truck", "rmse_speed_sd")
MODELS = (*CURVE_NAMES, LEARNED)
_CHANGES = ("fix", "bounds", "priors", "vary")


def hold_out(data: Observations, block: int | None = None) -> tuple[Observations, Observations]:
    """Cut the rows into blocks in file order, and hold out every third: (fitted, held out).

    Neighbouring rows are alike, so holding out single rows would flatter every model. A block is
    by default a day of rows, or 288 where the interval is unknown, but at most a twelfth of them.
    """
    if block is None:
        day = round(DAY_S / data.interval_s) if data.interval_s else 288
        block = max(min(day, len(data) // 12), 1)
    if not isinstance(block, Integral) or not 1 <= block <= len(data) // 3:
        raise InputError(f"block must be from 1 to {len(data) // 3} rows, a third of the data.")
    held = np.arange(len(data)) // block % 3 == 2
    return data.filter(~held), data.filter(held)


def compare(
    data: Data,
    *,
    models: Sequence[str | Sequence[int]] = MODELS,
    block: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each model with the same code and noise, and score it on held-out blocks.

    Returns a row for each model, the best first: by `nll`, or by `rmse` under least squares. One
    that could not be fitted comes last, with no scores and the reason as its `note`. Where
    the data have the classes' own speeds, models with trucks are scored on those too.

    Args:
        data: As for `fit`.
        models: "kinetic" is the paper's law, "learned" is that law bent, and the other names are
            curves, as for `fit`. All of them by default. Classes such as (6, 5), or "6,5", are the
            paper's law on that lattice.
        block: Rows in a block. Every third block is held out.
        progress: Called with each model's name as its fit begins.
        options: As for `fit`. `classes`, `fix`, `bounds`, `priors` and `vary` are the kinetic
            models'. A `law` or a `model` adds that one, and then changes to α and γ are its alone.

    Example:
        >>> jt.compare(data, models=["kinetic", "greenshields"]).index[0]
        'Kinetic (4, 3)'
    """
    rows = observations(data)
    require_fittable(rows)
    fitted, unseen = hold_out(rows, block)
    contenders = _contenders([models] if isinstance(models, str) else models, options, fitted)
    records: dict[str, dict[str, Any]] = {}
    for label, settings in contenders.items():
        if progress:
            progress(f"{label} ({len(records) + 1} of {len(contenders)})")
        try:
            result = fit_road(fitted, settings, lambda stage: None)
        except SolveError:
            records[label] = {"note": "did not converge"}
        else:
            free = sum(p.free for p in result.parameters.values())
            records[label] = {"parameters": free, **result.score(unseen), "note": ""}
    if not any("rmse" in record for record in records.values()):
        raise SolveError("No model could be fitted. Check the data with `jaxtraffic inspect`.")
    table = pd.DataFrame.from_dict(records, orient="index").rename_axis("model")
    columns = ["parameters", *COLUMNS, "note", *(x for x in CLASS_COLUMNS if x in table)]
    table = table.reindex(columns=columns).astype({"parameters": "Int64"})
    return table.sort_values("rmse" if options.get("objective") == "least-squares" else "nll")


def _contenders(
    models: Sequence[Any], options: dict[str, Any], data: Observations
) -> dict[str, Settings]:
    """Each model's settings, by its label."""
    asked = Settings(**options)
    asked.checked_parameters(data)  # A name that it lacks is an error. The others just skip it.
    chosen = [asked] if {"law", "model"} & set(options) else []
    for name in models:
        plain = replace(asked, model=None, law=GAMMA, fix={}, bounds={}, priors={}, vary={})
        if not isinstance(name, str) or name.replace(",", "").isdigit():
            classes = [int(x) for x in name.split(",") if x] if isinstance(name, str) else name
            plain = replace(plain, curve=KINETIC, classes=classes)
        elif name in (KINETIC, LEARNED):
            plain = replace(plain, curve=KINETIC, law=LEARNED if name == LEARNED else GAMMA)
        else:
            chosen.append(replace(plain, curve=name, fit_speed_sd=False))
            continue
        names = {"speeds", *(p.name for p in plain.parameters(data.table)[0])}
        if asked.model is not None:
            names = set()
        elif asked.law_name == OWN:  # In another law they mean something else.
            names -= {"alpha", "gamma"}
        changes: dict[str, Any] = {x: _only(getattr(asked, x), names) for x in _CHANGES}
        chosen.append(replace(plain, **changes))
    contenders: dict[str, Settings] = {}
    for settings in chosen:
        contenders.setdefault("Own model" if settings.model else settings.family.label, settings)
    return contenders


def _only(changes: Any, names: set[str]) -> Any:
    if isinstance(changes, list):
        return [name for name in changes if name in names]
    return {name: change for name, change in changes.items() if name in names}
