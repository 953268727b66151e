"""Models drawn at random from a fit's uncertainty, for `Fit.draws`.

`draw_values` draws the parameters, given the law. `draw_rescalings` then moves each drawn diagram
so that its capacity, free speed and wave speed vary as their published intervals do.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri

from jaxtraffic.calibration.covariance import NORMAL_QUANTILE
from jaxtraffic.calibration.diagnosis import Estimate
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.figures import diagram_at, figure_gradients, figures_of
from jaxtraffic.calibration.model_file import Internals
from jaxtraffic.calibration.parameters import Values, linearise_map, unconstrained, values_at

_LARGEST_FACTOR = 3.0
"""By which a drawn figure may differ from its estimate. An interval that is wider still says only
that the data don't decide the figure, and a road solver would need ever shorter steps."""


def draw_values(
    inner: Internals, values: Values, count: int, seed: int, *, keep_capacity: bool
) -> dict[str, np.ndarray]:
    """`count` values of each parameter, from the normal approximation in the unconstrained space.

    The data fix the capacity far better than α, γ or a length, along a curved valley that a normal
    distribution strays from. So to `keep_capacity`, each draw's lengths are rescaled to give it the
    capacity that its place along the valley's tangent has. Capacity is in inverse proportion to
    them. `draw_rescalings` sets the capacity itself, and has no need of this.
    """
    family, parameters = inner.settings.family, inner.parameters
    z = unconstrained(parameters, values)
    rng = np.random.default_rng(seed)
    shifts = rng.multivariate_normal(
        0 * z, inner.covariance, count, method="eigh", check_valid="ignore"
    )
    drawn = values_at(parameters, z + shifts)
    lengths = [p for p in parameters if p.name.endswith("length")]
    if not keep_capacity or not lengths or any(p.fixed for p in lengths):
        return drawn
    diagram = diagram_at(family, values)
    capacity = figures_of(diagram)["capacity"]
    gradient = figure_gradients(family, values, diagram)["capacity"]
    slopes = gradient @ linearise_map(parameters, z)[1][: len(gradient)]
    reached = np.array([figures["capacity"] for figures in _figures_of_each(family, drawn)])
    factor = reached / (capacity * np.exp(shifts @ slopes / capacity))
    return drawn | {p.name: drawn[p.name] * factor for p in lengths}


def draw_rescalings(
    family: Family, drawn: Mapping[str, np.ndarray], estimates: Mapping[str, Estimate]
) -> dict[str, np.ndarray]:
    """The fields (count,) of a `RescaledModel` for each of the `drawn` values.

    This is quantile mapping. A draw keeps its rank in each figure, and so its correlations, and
    takes the value of that rank in a distribution that has the figure's estimate as its median and
    its interval as its central 90%: log-normal, with a spread of its own on each side.
    """
    each = list(_figures_of_each(family, drawn))

    def factor(name: str) -> np.ndarray:
        own = np.array([figures.get(name, 0) for figures in each])
        if name not in estimates or estimates[name].value <= 0 or not (own > 0).all():
            return np.ones(len(own))
        estimate = estimates[name]
        normal = ndtri((np.argsort(np.argsort(own)) + 0.5) / len(own))
        end = np.where(normal < 0, max(estimate.lower, 0), estimate.upper) / estimate.value
        ratio = end ** (np.abs(normal) / NORMAL_QUANTILE)
        return estimate.value * ratio.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR) / own

    flow_factor = factor("capacity")
    return {
        "critical_occupancy": np.array([x["critical_density"] / x["jam_density"] for x in each]),
        "flow_factor": flow_factor,
        "free_stretch": flow_factor / factor("free_speed"),
        "queue_stretch": flow_factor / factor("wave_speed"),
    }


def _figures_of_each(family: Family, drawn: Mapping[str, np.ndarray]) -> Iterator[dict[str, float]]:
    for values in zip(*drawn.values(), strict=True):
        yield figures_of(diagram_at(family, dict(zip(drawn, values, strict=True))))
