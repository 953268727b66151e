"""Shares of the flow and shares of the road.

Counts at a point divide the flow, and a photograph divides the vehicles on the road. A slow
population lingers, so it is a larger share of the road than of the flow.
"""

from typing import Any

import numpy as np

_LEAST_SPEED = 1e-3
"""km/h, added to every speed. In a standing queue, the two kinds of share are then equal."""


def flow_shares(road_shares: Any, speeds: Any) -> Any:
    """Each population's share of the flow: its share of the road times its speed, normalised.

    Both arguments are (..., M), in NumPy or JAX, and the speeds are in km/h.
    """
    flows = road_shares * (speeds + _LEAST_SPEED)
    return flows / flows.sum(axis=-1, keepdims=True)


def road_shares(flow_shares: Any, speeds: Any) -> Any:
    """The inverse of `flow_shares`, at the same `speeds`."""
    densities = flow_shares / (speeds + _LEAST_SPEED)
    return densities / densities.sum(axis=-1, keepdims=True)


def truck_flow_share(road_share: Any, car_speed: Any, truck_speed: Any) -> np.ndarray:
    """`flow_shares` for cars and trucks, in NumPy: the trucks' share alone, elementwise."""
    return flow_shares(_pair(1 - road_share, road_share), _pair(car_speed, truck_speed))[..., 1]


def truck_road_share(flow_share: Any, car_speed: Any, truck_speed: Any) -> np.ndarray:
    """The inverse of `truck_flow_share`."""
    return road_shares(_pair(1 - flow_share, flow_share), _pair(car_speed, truck_speed))[..., 1]


def _pair(cars: Any, trucks: Any) -> np.ndarray:
    return np.stack([cars, trucks], axis=-1)
