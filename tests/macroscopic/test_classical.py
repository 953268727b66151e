import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxtraffic as jt
from jaxtraffic.macroscopic.classical import CURVES, ClassicalDiagram


def typical(name):
    return {p.name: p.typical for p in CURVES[name].parameters}


TEXTBOOK = {
    "greenshields": lambda k: 105 * (1 - k / 140),
    "greenberg": lambda k: 30 * np.log(200 / k),
    "underwood": lambda k: 105 * np.exp(-k / 50),
    "drake": lambda k: 105 * np.exp(-((k / 30) ** 2) / 2),
    "newell": lambda k: 105 * (1 - np.exp(-20 * 140 / 105 * (1 / k - 1 / 140))),
    "triangular": lambda k: np.minimum(105 * k, 20 * (140 - k)) / k,
    "smulders": lambda k: np.where(k < 22, 105 * (1 - k / 140), 105 * 22 * (1 / k - 1 / 140)),
    "del-castillo": lambda k: 105 * (1 - np.exp(1 - np.exp(20 / 105 * (140 / k - 1)))),
    "s3": lambda k: 105 / (1 + (k / 30) ** 4) ** (2 / 4),
    "5pl": lambda k: 8 + (105 - 8) / (1 + np.exp((k - 22) / 4)) ** 0.25,
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_curve_matches_its_textbook_form(name):
    k = np.linspace(1, 139, 47)
    speed = jax.jit(CURVES[name].speed)(k, **typical(name))
    np.testing.assert_allclose(speed, TEXTBOOK[name](k), rtol=1e-11)


def test_van_aerde_inverts_the_usual_form():
    vf, vc, w, kj = 105, 84, 20, 140
    qc = kj / (1 / w + 2 / vc - 1 / vf)
    m = vf / (kj * vc**2)
    v = np.linspace(1, 104, 30)
    k = 1 / (m * (2 * vc - vf) + m * (vf - vc) ** 2 / (vf - v) + (1 / qc - m) * v)
    np.testing.assert_allclose(jax.jit(CURVES["van-aerde"].speed)(k, **typical("van-aerde")), v)
    np.testing.assert_allclose((k * v).max(), qc, rtol=1e-3)


@pytest.mark.parametrize("name", CURVES)
def test_values_and_gradients_are_finite_in_every_corner_even_in_float32(name):
    curve = CURVES[name]
    densities = [0, 1e-9, 0.1, 15, 22, 30, 140, 200, 1e4, 1e5]
    grid = itertools.product(densities, *(p[1:4] for p in curve.parameters))
    k, *columns = np.array(list(grid), np.float32).T
    values = dict(zip(typical(name), columns, strict=True))
    evaluate = jax.value_and_grad(lambda k, values: curve.speed(k, **values), (0, 1))
    speed, gradients = jax.jit(jax.vmap(evaluate))(k, values)
    assert speed.dtype == np.float32
    assert np.all(speed >= 0)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((speed, gradients)))


@pytest.mark.parametrize(
    ("name", "rmse"),
    {
        "greenshields": 7.651,
        "triangular": 6.108,
        "s3": 5.461,
        "van-aerde": 5.417,
        "5pl": 5.391,
    }.items(),
)
def test_bounds_admit_the_best_fit_of_ga400(name, rmse, real_data):
    _, k, v = np.loadtxt(real_data / "GA400.txt").T
    names, start, lower, upper, _ = zip(*CURVES[name].parameters, strict=True)
    error = jax.jit(lambda x: CURVES[name].speed(k, **dict(zip(names, x, strict=True))) - v)
    best = least_squares(error, start, bounds=(lower, upper), x_scale=start)
    assert np.sqrt(np.mean(best.fun**2)) < rmse + 0.001


def test_diagram_spans_the_jam_density():
    triangle = ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
    np.testing.assert_allclose(jt.diagram(triangle, occupancy=[0, 0.5, 1]).flux, [0, 1200, 0])
    assert jt.diagram(ClassicalDiagram("s3", **typical("s3")), occupancy=1.0).density == 150
    assert np.isnan(triangle.mean_speeds(jnp.ones(1), 1.1)).all()


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("parabola", {}, "Choose from greenshields"),
        ("greenshields", {"free_speed": 100}, "takes free_speed, jam_density"),
        ("greenshields", {"free_speed": -1, "jam_density": 100}, "free_speed must be positive"),
        ("greenshields", {"free_speed": [1, 2], "jam_density": 100}, "one number"),
    ],
)
def test_bad_diagram_is_refused(name, parameters, message):
    with pytest.raises(jt.InputError, match=message):
        ClassicalDiagram(name, **parameters)
