import jax
import numpy as np
import optax
import pytest

import jaxtraffic as jt
from jaxtraffic.kinetic.training import constrain
from tests.kinetic.builders import densities, model_of, quick_jit
from tests.kinetic.oracle import table_one
from tests.kinetic.test_own_laws import Scaled

DENSITIES = densities((4, 12), [3, 1], np.linspace(0.02, 0.8, 20))


@quick_jit
@jax.value_and_grad
def misfit(model, speeds):
    return ((jt.equilibrium(model, DENSITIES).speed - speeds) ** 2).mean()


def train(model, optimiser, truth, steps):
    speeds = [np.sum(truth.equilibrium(x) @ truth.speeds) / x.sum() for x in DENSITIES]

    @quick_jit
    def step(model, gradient, state):
        updates, state = optimiser.update(gradient, state, model)
        return optax.apply_updates(model, updates), state

    state, losses = optimiser.init(model), []
    for _ in range(steps):
        loss, gradient = misfit(model, np.array(speeds))
        model, state = step(model, gradient, state)
        losses.append(loss)
    return model, losses


def test_the_plain_optax_loop_trains_a_model():
    model, losses = train(model_of(table_one(0.9)), optax.adam(0.01), table_one(0.8, 0.7), 100)
    assert model.speeds[0] == 0
    assert losses[-1] < losses[0] / 100


def test_constrained_training_finds_a_value_on_its_bound_and_holds_the_rest():
    held = constrain(fixed=["speeds", "kind 0_length", "kind 1_length"])
    optimiser = optax.chain(optax.adam(optax.cosine_decay_schedule(0.05, 300)), held)
    model, _ = train(model_of(table_one(0.8)), optimiser, table_one(1.0, 0.7), 300)
    np.testing.assert_allclose([model.alpha, model.gamma], [1, 0.7], atol=2e-3)
    assert [*model.speeds, *model.lengths] == [0, 50, 100, 4, 12]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wild_steps_leave_a_valid_model_within_its_bounds(dtype):
    law = Scaled(np.array(0.5), abs, 2)
    vehicles = [jt.Vehicle("car", 4, 3, law=law), jt.Vehicle("truck", 12, 2)]
    model = jax.tree.map(dtype, jt.Model([0, 50, 100], vehicles, kappa=0.5, law=law))
    bounds = {"law.scale": (0.25, 1), "speeds": (0, [0, 90, 130]), "truck_length": (8, 20)}
    update = quick_jit(constrain(fixed="car_law", bounds=bounds).update)
    random, scales = np.random.default_rng(0), set()
    for _ in range(200):
        wild = jax.tree.map(lambda x: dtype(random.normal(0, 300, np.shape(x))), model)
        model = jax.tree.map(np.add, model, jax.device_get(update(wild, (), model)[0]))
        assert model.speeds[0] == 0 < model.speeds[1] < model.speeds[2] <= 130.0001
        assert 0 <= min(model.alpha, model.kappa) <= max(model.alpha, model.kappa) <= 1
        assert min(model.gamma, model.eta, model.vehicles[0].length) > 0
        assert 8 <= model.vehicles[1].length <= 20
        assert model.vehicles[0].law.parameters.scale == 0.5
        scales.add(float(model.law.parameters.scale))
    assert (min(scales), max(scales)) == (0.25, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: constrain(fixed=["bus_length"]).init(m), "Choose from speeds, car_length"),
        (lambda m: constrain(bounds={"gamma": (2, 1)}), r"\(lowest, highest\)"),
        (lambda m: constrain(bounds={"gamma": 2}), r"\(lowest, highest\)"),
        (lambda m: constrain(bounds={"speeds": (0, [9, 9])}).update(m, (), m), r"shape \(3,\)"),
        (lambda m: constrain().update(m, ()), r"update\(gradient, state, model\)"),
    ],
)
def test_misuse_is_a_clear_error(call, message):
    with pytest.raises(jt.InputError, match=message):
        call(jt.Model.paper())
