"""When traffic counts as queued: it is slow beside a reference speed, and dense enough.

The fit, the corridor and the road solver all ask this. Each names its own `QueueRule` beside the
code that uses it, with the reason for its values, and the rule itself stands only here.
"""

from typing import Any, NamedTuple


def is_queued(
    speed: Any,
    reference_speed: Any,
    density: Any = float("inf"),
    *,
    below: float = 0.75,
    least_density: float = 20.0,
) -> Any:
    """Whether traffic is queued, elementwise, in NumPy or JAX.

    Args:
        speed, reference_speed: In one unit. The reference is usually the free speed.
        density: In veh/km/lane. Without it, the speed alone decides.
        below: The fraction of the reference under which traffic is slow. The default is the
            Highway Capacity Manual's breakdown.
        least_density: Slow traffic that is sparser than this is snow, a lone truck or a faulty
            detector. The default is a little under a motorway lane's density at capacity.
    """
    return (speed < below * reference_speed) & (density >= least_density)


class QueueRule(NamedTuple):
    """The parameters of the test.

    Attributes:
        speed_fraction: Traffic is slow below this fraction of the reference speed.
        least_density: In veh/km/lane. Slow traffic that is sparser than this is no queue: it is
            snow, a lone truck or a faulty detector.
    """

    speed_fraction: float
    least_density: float = 0.0

    def is_slow(self, speed: Any, reference_speed: Any) -> Any:
        """Elementwise, for NumPy's or JAX's arrays of speeds in one unit."""
        return speed < self.speed_fraction * reference_speed

    def is_queued(self, speed: Any, reference_speed: Any, density: Any) -> Any:
        return self.is_slow(speed, reference_speed) & (density >= self.least_density)


HCM_BREAKDOWN = QueueRule(speed_fraction=0.75, least_density=20.0)
"""The Highway Capacity Manual's breakdown: a speed 25% below the free speed.

The least density is ours. It is a little under the density at which a motorway lane reaches its
capacity, about 2,200 veh/h at 90 km/h, and every queue is denser than that.
"""
