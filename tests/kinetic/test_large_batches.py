"""JAX 0.10.2 miscompiles a matrix product that is followed by a sum, in the last rows of a batch of
over 16,384 in float64, or 32,768 in float32 (jax-ml/jax issue 39103). No result here may meet it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from experiments.calibration.rules_of_games import Delta

MODEL = jt.Model([0, 40, 80, 110], [jt.Vehicle("car", 6, 4), jt.Vehicle("truck", 15, 3)], 0.9, 0.7)
GAMES = jt.Model(MODEL.speeds, MODEL.vehicles, 0.9, games=Delta())
MACROSCOPIC = jt.BenzoniColombo([6, 15], [110, 80])
FUNCTIONS = {
    "equilibrium": lambda x: jt.equilibrium(MODEL, x).flux,
    "collision": lambda x: jt.collision(MODEL, x[..., None] * jnp.tri(2, 4, 2)[None, ::-1] / 4),
    "diagram": lambda x: jt.diagram(MODEL, x, x[:, 0] / 50).flux,
    "macroscopic diagram": lambda x: jt.diagram(MACROSCOPIC, x, x[:, 0] / 50).flux,
    "growth rate": lambda x: jt.growth_rate(MODEL, x, wavelength_km=2, look_ahead_m=40, eta=1),
    "games": lambda x: jt.collision(GAMES, x[..., None] * jnp.tri(2, 4, 2)[None, ::-1] / 4),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_last_rows_of_a_large_batch_are_as_in_a_small_one(name):
    density = np.random.default_rng(0).uniform(1, 40, (2**14 + 1, 2))
    function = jax.jit(FUNCTIONS[name])
    np.testing.assert_allclose(function(density)[-8:], function(density[-8:]), rtol=1e-6, atol=1e-6)
