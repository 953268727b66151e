"""What can be checked of GPUs without one: the hot paths lower for CUDA, and run in float32."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration import fit_noise, mean_speed
from jaxtraffic.calibration.families import Kinetic
from tests.calibration.roads import SMALL, SMALL_FIT, SMALL_TRUTH, values, with_road_shares


def assert_lowers_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *x: jax.tree.leaves(function(*jax.tree.unflatten(structure, x))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert "precision = [DEFAULT" not in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("method", ["auto", "ode"])
def test_equilibria_and_their_gradients_lower_for_cuda(method):
    def flux(model, density):
        return jt.equilibrium(model, density, method=method).flux.sum()

    assert_lowers_for_cuda(jax.value_and_grad(flux), SMALL, np.ones((16, 2)))


def test_collision_lowers_for_cuda():
    assert_lowers_for_cuda(jt.collision, SMALL, np.zeros((16, 2, 3)))


def test_the_programs_of_a_fit_lower_for_cuda(monkeypatch):
    # The compiler's options are those of this machine's platform.
    for module in (mean_speed, fit_noise):
        monkeypatch.setattr(module, "jit_small_program", lambda function: function)
    mean = mean_speed._program.__wrapped__(Kinetic((4, 3)), True)
    assert_lowers_for_cuda(mean, np.ones(9), np.float64(0), np.ones((3, 16)))
    noise, rows = fit_noise._program.__wrapped__("flexible"), np.ones(16)
    assert_lowers_for_cuda(
        noise, np.ones(9), np.ones(2), np.ones(17), np.ones((16, 17)), rows, rows
    )


def test_a_whole_fit_in_float32():
    rows = with_road_shares()
    with jax.enable_x64(False):
        fit = jt.fit(rows, **SMALL_FIT)
        assert fit.model.alpha.dtype == np.float32
    assert {name: values(fit)[name] for name in SMALL_TRUTH} == pytest.approx(SMALL_TRUTH, rel=0.01)
    assert (
        fit.estimates["capacity"].lower < values(fit)["capacity"] < fit.estimates["capacity"].upper
    )
