import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.kinetic import sharding


@pytest.mark.parametrize(("rows", "cores"), [(7, 1), (7, 2), (7, 3), (5, 4), (2, 64)])
def test_a_sweep_on_cores_keeps_every_row_in_its_place(monkeypatch, rows, cores):
    monkeypatch.setattr(sharding, "cpu_count", lambda: cores)
    function = jax.vmap(lambda x, key: ({"twice": 2 * x}, jax.random.bits(key), key))
    x, keys = np.arange(3.0 * rows).reshape(rows, 3), jax.random.split(jax.random.key(0), rows)
    result, bits, same = jt.sweep(function, x, keys)
    assert isinstance(result["twice"], np.ndarray)
    np.testing.assert_array_equal(result["twice"], 2 * x)
    np.testing.assert_array_equal(bits, function(x, keys)[1])
    assert (same == keys).all()


def test_a_sweep_follows_the_precision_of_its_caller(monkeypatch):
    monkeypatch.setattr(sharding, "cpu_count", lambda: 2)
    with jax.enable_x64(False):
        assert jt.sweep(lambda x: x / 3, np.ones(4)).dtype == np.float32


def test_random_keys_go_in_and_out_of_a_sweep_on_two_devices():
    script = """
import jax, numpy as np, jaxtraffic as jt
jax.config.update("jax_num_cpu_devices", 2)
draw = jax.vmap(lambda key: (jax.random.bits(key), key))
keys = jax.random.split(jax.random.key(0), 3)
bits, same = jt.sweep(draw, keys)
np.testing.assert_array_equal(bits, draw(keys)[0])
assert (same == keys).all()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
