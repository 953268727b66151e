"""Parameters drawn at random from a fit's uncertainty."""

from __future__ import annotations

import numpy as np

from jaxtraffic.calibration.figures import derived_figures, highest_flow
from jaxtraffic.calibration.model_file import Internals
from jaxtraffic.calibration.parameters import Values, linearise_map, position, values_at


def draw_values(inner: Internals, values: Values, count: int, seed: int) -> dict[str, np.ndarray]:
    """`count` values of each parameter, from the normal approximation in the unconstrained space.

    The data fix the capacity far better than α, γ or a length, along a curved valley that a normal
    distribution strays from. So each draw's lengths are rescaled to give it the capacity that its
    place along the valley's tangent has. Capacity is in inverse proportion to them.
    """
    family, parameters = inner.settings.family, inner.parameters
    z = position(parameters, values)
    rng = np.random.default_rng(seed)
    shifts = rng.multivariate_normal(
        0 * z, inner.covariance, count, method="eigh", check_valid="ignore"
    )
    drawn = values_at(parameters, z + shifts)
    lengths = [p for p in parameters if p.name.endswith("length")]
    if not lengths or any(p.fixed for p in lengths):
        return drawn
    capacity, gradient = derived_figures(family, values)["capacity"]
    by_name = dict(zip((p.name for p in family.parameters()), gradient, strict=True))
    slopes = (
        np.array([by_name.get(p.name, 0) for p in parameters]) @ linearise_map(parameters, z)[1]
    )
    reached = [highest_flow(family, {x: v[k] for x, v in drawn.items()}) for k in range(count)]
    factor = reached / (capacity * np.exp(shifts @ slopes / capacity))
    return drawn | {p.name: drawn[p.name] * factor for p in lengths}
