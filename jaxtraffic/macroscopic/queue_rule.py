"""When traffic counts as queued: it is slow beside a reference speed, and dense enough.

The fit, the corridor and the road solver all ask here, each with a threshold that it explains.
"""

from typing import Any

LEAST_DENSITY = 20.0
"""veh/km/lane. It is a little under a motorway lane's density at capacity."""


def is_queued(
    speed: Any,
    reference_speed: Any,
    density: Any = float("inf"),
    *,
    below: float = 0.75,
    least_density: float = LEAST_DENSITY,
) -> Any:
    """Whether traffic is queued, elementwise, in NumPy or JAX.

    Args:
        speed, reference_speed: In one unit. The reference is usually the free speed.
        density: In veh/km/lane. Without it, the speed alone decides.
        below: The fraction of the reference under which traffic is slow. The default is the
            Highway Capacity Manual's breakdown.
        least_density: Slow traffic that is sparser than this is snow, a lone truck or a faulty
            detector.
    """
    return (speed < below * reference_speed) & (density >= least_density)
