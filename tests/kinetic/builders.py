"""Models, mixtures and compiled functions that the tests share."""

from functools import cache, partial

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtraffic as jt


@cache
def _quick_options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return None  # Another XLA has other options, which only costs time.
    return options


def quick_jit(function, **options):
    """`jax.jit` at a third of the compile time, which is nearly all that these tests take."""
    return jax.jit(function, compiler_options=_quick_options(), **options)


@partial(quick_jit, static_argnames="method")
def solve(model, density, method="auto"):
    return jt.equilibrium(model, density, method=method)


@partial(quick_jit, static_argnames="method")
def solve_with_gradient(model, density, method="auto"):
    """One equilibrium, and its flux's gradients with respect to the model and the density."""

    def flux(model, density):
        result = jt.equilibrium(model, density, method=method)
        return result.flux, result

    gradients, result = jax.grad(flux, (0, 1), has_aux=True)(model, density)
    return result, *gradients


def model_of(dense, shared=None):
    """The package's model with the parameters of an `oracle.Dense`, or with a `shared` law."""
    laws = (not shared and dense.laws) or [None] * len(dense.classes)
    vehicles = [
        jt.Vehicle(f"kind {p}", length, classes, law=law)
        for p, (length, classes, law) in enumerate(
            zip(dense.lengths, dense.classes, laws, strict=True)
        )
    ]
    options = {"eta": dense.eta, "rate": dense.rate, "kappa": dense.kappa, "law": shared}
    return jt.Model(dense.speeds, vehicles, dense.alpha, dense.gamma, **options)


def changed(model, **values):
    """A model with other values, unchecked, as an optimiser's update leaves it."""
    for name, value in values.items():
        leaf = value if isinstance(value, jax.Array) else np.asarray(value, float)
        model = eqx.tree_at(lambda m, name=name: getattr(m, name), model, leaf)
    return model


def densities(lengths, space, occupancy):
    """Densities (..., M) that fill `occupancy` (...) of the road, in the proportions `space`."""
    space = np.asarray(space, float)
    filled = np.asarray(occupancy)[..., None] * space / space.sum(axis=-1, keepdims=True)
    return 1000 * filled / np.asarray(lengths)


def central_differences(function, x, step=1e-5):
    """The Jacobian of `function`, with its last axis along `x`."""
    x = np.asarray(x, float)
    moves = np.diag(step * np.maximum(np.abs(x), 1))
    columns = [(np.asarray(function(x + h)) - function(x - h)) / (2 * h.sum()) for h in moves]
    return np.stack(columns, axis=-1)


@pytest.fixture(scope="module", autouse=True)
def quick_compiles():
    """Most of that saving, for calls outside `quick_jit`. Import it to turn it on."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
