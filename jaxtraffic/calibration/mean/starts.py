"""The points from which the search for the mean sets out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxtraffic.calibration.numerics.unconstrained import position
from jaxtraffic.calibration.specification.parameters import ANY_NUMBER, ASSUMED, Parameter
from jaxtraffic.calibration.specification.settings import Settings

_START_SPREAD = 0.7


def starting_points(
    settings: Settings, parameters: Sequence[Parameter], reference_speed: float
) -> np.ndarray:
    """The priors' centres, and random points around them.

    Speeds are scaled to this road's. In every other start they are higher: a file with no free
    flow is slow without the road being so.
    """
    usual = next((p.mean for p in parameters if p.name in ("top_speed", "free_speed")), None)
    scaled = reference_speed / usual if usual else 1
    centres = [
        {p.name: p.mean * (factor if "speed" in p.name else 1) for p in parameters}
        for factor in np.resize([scaled, max(1.3 * scaled, 1)], settings.starts)
    ]
    starts = np.array([position(parameters, x, margin=0.03) for x in centres])
    shifts = np.random.default_rng(settings.seed).normal(0, _START_SPREAD, starts.shape)
    shifts[0] = 0
    shifts *= [_reach(p) for p in parameters]
    # An assumed truck keeps the default priors' proportion to the cars, whatever those become.
    defaults = settings.family.parameters()
    assumed = position(defaults, {p.name: p.mean for p in defaults})
    return np.where([p.held == ASSUMED for p in parameters], assumed, starts + shifts)


def _reach(p: Parameter) -> float:
    """The top speed is plain from the data, and a wide range needs shorter shifts."""
    if not p.free:
        return 0
    return 0.1 if p.name == "top_speed" or p.limits == ANY_NUMBER else 0.3 if p.logarithmic else 1
