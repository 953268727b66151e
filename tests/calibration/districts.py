"""Simulated stations of one population on three speeds, for joint fits that compile quickly."""

import jax
import numpy as np
import pandas as pd

import jaxtraffic as jt

ALPHA, GAMMA, TOP_SPEED = 0.7, 0.9, 110.0
QUICK = {"classes": (3,), "law": "gamma", "starts": 1}
_MOST_ROWS = 2048


def model_at(alpha=ALPHA):
    return jt.Model([0, 45, TOP_SPEED], [jt.Vehicle("vehicle", 8.0, 3)], alpha, GAMMA)


@jax.jit
@jax.vmap
def _speeds(alpha, density):
    return jt.equilibrium(model_at(alpha), density[None]).speed


def true_speed(density, alpha=ALPHA):
    padded = (np.resize(x, _MOST_ROWS) for x in np.broadcast_arrays(alpha, density))
    return np.asarray(_speeds(*padded))[: len(density)]


def true_capacity(speed=1.0, headway=1.0, alpha=ALPHA):
    density = np.linspace(1, 60, 600)
    return np.max(density * true_speed(density, alpha)) * speed / headway


def station(rows, seed=0, *, speed=1.0, headway=1.0, alpha=ALPHA, fullest=80, noise=3.0):
    """`speed` and `headway` are factors. They and `alpha` may have a value for each row."""
    rng = np.random.default_rng(seed)
    density = 1 + fullest * rng.random(rows) ** 2
    measured = speed * true_speed(density, alpha) + rng.normal(0, noise, rows)
    return pd.DataFrame({"density_veh_km": density / headway, "speed_km_h": measured.clip(0.5)})


def together(tables):
    """The rows of each table, with its key as their station."""
    named = [table.assign(station=name) for name, table in tables.items()]
    return jt.Observations(pd.concat(named, ignore_index=True))


def holds(estimate, truth):
    return estimate.lower <= truth <= estimate.upper
