"""Linear stability of uniform traffic, under the equation in space that `evolution` integrates.

About an equilibrium, a small wave g exp(ikx + σt) obeys

    σ g = (−ikV + A + B / (1 − ikd)) g.

V is the diagonal matrix of speeds. A and B are the Jacobians of `collision` with respect to the
candidates and the field, and 1 / (1 − ikd) is what the mean over the road ahead does to exp(ikx).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, nan_unless, non_negative, positive, require
from jaxtraffic.kinetic.collision import interactions_in
from jaxtraffic.kinetic.equilibrium import equilibrium
from jaxtraffic.kinetic.model import Model, with_hourly_eta
from jaxtraffic.kinetic.parameters import lattice, reachable, with_dtype


def growth_rate(
    model: Model,
    density: ArrayLike,
    *,
    wavelength_km: ArrayLike,
    look_ahead_m: ArrayLike,
    eta: ArrayLike | None = None,
) -> Complex[Array, " *batch"]:
    """The complex rate σ, per hour, of the fastest-growing small wave exp(ikx + σt).

    The wave grows where `σ.real` is positive, and moves at `−σ.imag × wavelength_km / 2π` km/h.
    The three arrays broadcast against each other. The result is NaN where there is no equilibrium,
    or a traced value is invalid. It has first derivatives.

    Args:
        model: The kinetic model.
        density: Each population's density (..., M) in the uniform equilibrium, in veh/km/lane.
        wavelength_km: The wave's length 2π/k, in km.
        look_ahead_m: The mean distance d to the vehicles that a driver reacts to, in metres.
        eta: The interaction rate, in km per vehicle per hour. By default it is the one given to
            `Model`. A fitted model has none.

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)], eta=25)
        >>> sigma = jt.growth_rate(model, [120.0], wavelength_km=2, look_ahead_m=30)
        >>> round(float(sigma.real)), round(float(sigma.imag))
        (67, 228)
    """
    model = with_hourly_eta(model, eta)
    wavelength = as_floats(wavelength_km, "wavelength_km")
    look_ahead = as_floats(look_ahead_m, "look_ahead_m")
    require(wavelength, positive, "wavelength_km must be positive and finite")
    require(look_ahead, non_negative, "look_ahead_m must be finite and not negative")
    f = equilibrium(model, density).f
    try:
        jnp.broadcast_shapes(f.shape[:-2], wavelength.shape, look_ahead.shape)
    except ValueError:
        raise InputError(
            f"density {f.shape[:-1]}, wavelength_km {wavelength.shape} and look_ahead_m "
            f"{look_ahead.shape} don't broadcast. To pair every density with every wavelength, "
            "give density[:, None, :]."
        ) from None
    return _growth_rate(model, f, wavelength, look_ahead)


@jax.jit
def _growth_rate(model: Model, f: Array, wavelength_km: Array, look_ahead_m: Array) -> Array:
    model, wavelength_km, look_ahead_m = with_dtype((model, wavelength_km, look_ahead_m), f.dtype)
    speeds = lattice(model)[np.nonzero(reachable(model))[1]]

    @partial(jnp.vectorize, signature="(u,u),(u,u),(),()->()")
    def fastest(by_candidates: Array, by_field: Array, wavelength: Array, d: Array) -> Array:
        ik = 2j * np.pi / wavelength
        matrix = by_candidates + by_field / (1 - ik * d) - ik * jnp.diag(speeds)
        valid = positive(wavelength) & non_negative(d) & jnp.isfinite(matrix).all()
        rates = jnp.linalg.eigvals(jnp.where(valid, matrix, 0))
        return nan_unless(valid, rates[jnp.argmax(rates.real)])

    jacobians = jnp.vectorize(partial(_jacobians, model), signature="(m,n)->(u,u),(u,u)")(f)
    batch = jnp.broadcast_shapes(f.shape[:-2], wavelength_km.shape, look_ahead_m.shape)
    return fastest(
        *(jnp.broadcast_to(x, (*batch, *x.shape[-2:])) for x in jacobians),
        *(jnp.broadcast_to(x, batch) for x in (wavelength_km, look_ahead_m / 1000)),
    )


def _jacobians(model: Model, f: Float[Array, "M n"]) -> tuple[Array, ...]:
    """A and B, per hour, with a row and a column for each class that a population can use."""

    def change(candidates: Array, field: Array) -> Array:
        return model.eta * interactions_in(model, field)[0].change(candidates, field)

    usable = np.flatnonzero(reachable(model))
    jacobians = jax.jacfwd(change, argnums=(0, 1))(f, f)
    return tuple(x.reshape(f.size, f.size)[np.ix_(usable, usable)] for x in jacobians)
