import equinox as eqx
import jax
import jax.numpy as jnp

import jaxtraffic as jt


def test_a_model_prints_its_values_also_when_stacked_or_traced():
    network = eqx.nn.MLP("scalar", 2, 40, 2, key=jax.random.key(0))
    model = jt.Model([0, 50, 100], [jt.Vehicle("car", jnp.float32(4.1), 3)], 0.9, law=network)
    for text in ("speeds=[0.0, 50.0, 100.0]", "alpha=0.9", "length=4.1,", "[40,40]"):
        assert text in str(model)
    assert "length=4.1," in str(model.vehicles[0])
    assert "alpha=[0.9, 0.45]" in str(jax.tree.map(lambda x: jnp.stack([x, x / 2]), model))
    traced = []
    jax.eval_shape(lambda m: traced.append(str(m)), model)
    assert "alpha=f64[]" in traced[0]
