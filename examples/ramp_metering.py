"""The metering rate that minimises total delay, found from the delay's derivative.

Holding traffic on the ramp delays it, but keeps the road from breaking down and losing 10% of its
capacity. Run it as `python examples/ramp_metering.py`.
"""

import jax
from jaxtyping import Array

import jaxtraffic as jt

jax.config.update("jax_enable_x64", True)

ROAD = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
LOWEST_RATE, NO_METER = 240.0, 2000.0


def total_delay(rate: Array) -> Array:
    """Vehicle-hours, on the road and on the ramp, for a rate in veh/h."""
    ramp = jt.OnRamp(km=8, demand=[[600], [1500], [600]], demand_minutes=[0, 15, 45], metering=rate)
    scenario = jt.Scenario(
        length_km=10,
        minutes=150,
        lanes=3,
        demand=[[4900], [3500]],
        demand_minutes=[0, 75],
        ramps=[ramp],
        capacity_drop=0.1,
    )
    return jt.simulate(ROAD, scenario, cell_metres=100, frame_seconds=60).delay.sum()


delay_and_slope = jax.jit(jax.value_and_grad(total_delay))

# Delay falls as the rate rises, until the road breaks down. Steps of a fixed size would leap that
# cliff, so halve the bracket on the slope's sign.
low, high = LOWEST_RATE, NO_METER
while high - low > 1:
    middle = (low + high) / 2
    low, high = (middle, high) if delay_and_slope(middle)[1] < 0 else (low, middle)

print(f"No metering: {delay_and_slope(NO_METER)[0]:.0f} veh h")
print(f"Metered at {low:,.0f} veh/h: {delay_and_slope(low)[0]:.0f} veh h")
