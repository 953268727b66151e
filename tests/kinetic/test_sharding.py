import subprocess
import sys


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
