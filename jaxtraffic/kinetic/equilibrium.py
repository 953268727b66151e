"""Equilibria and their moments, for given densities.

`equilibrium` turns densities into shares and an occupancy, has `mixtures` solve for the fraction of
each population in each class, and sums those into fluxes, mean speeds and their spread.
"""

from enum import IntEnum
from functools import partial, reduce
from operator import and_

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, known, nan_unless, non_negative, require
from jaxtraffic.kinetic.collision import require_occupancy_at_most_one
from jaxtraffic.kinetic.interactions import has_failed, require_probabilities
from jaxtraffic.kinetic.mixtures import (
    choose_method,
    solve_empty_road,
    solve_mixtures,
    speed_spreads,
)
from jaxtraffic.kinetic.model import Model, check_model
from jaxtraffic.kinetic.parameters import with_dtype
from jaxtraffic.kinetic.solvers.batching import is_large, map_points
from jaxtraffic.kinetic.solvers.cuts import total


class Status(IntEnum):
    """The values of `Equilibrium.status`.

    Example:
        >>> jt.Status(int(jt.equilibrium(jt.Model.paper(), [200.0, 0.0]).status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    INVALID_INPUT = 1
    NOT_CONVERGED = 2


class Equilibrium(eqx.Module):
    """Equilibria for a batch of mixtures. Distributions, fluxes and speeds are NaN on failure.

    An absent population's speed is that of a lone vehicle of its kind in this traffic. On an
    empty road, the mixture's speed is that of a lone vehicle of the fastest kind.

    Attributes:
        f: Each population's density at each speed (..., M, n), in veh/km/lane.
        density: Of all vehicles, in veh/km/lane.
        flux: Of all vehicles, in veh/h/lane.
        speed: The mean over all vehicles, in km/h.
        speed_sd: The standard deviation of speed over the vehicles on the road, in km/h. Where all
            have one speed it is 0, and so are its derivatives.
        occupancy: The fraction s of the road that is taken.
        population_flux: (..., M), in veh/h/lane.
        population_speed: (..., M), in km/h.
        population_speed_sd: (..., M), in km/h.
        status: A value of `Status` for each mixture.

    Example:
        >>> jt.equilibrium(jt.Model.paper(), [40.0, 0.0]).population_speed.tolist()
        [100.0, 50.0]
    """

    f: Float[Array, "*batch M n"]
    density: Float[Array, " *batch"]
    flux: Float[Array, " *batch"]
    speed: Float[Array, " *batch"]
    speed_sd: Float[Array, " *batch"]
    occupancy: Float[Array, " *batch"]
    population_flux: Float[Array, "*batch M"]
    population_speed: Float[Array, "*batch M"]
    population_speed_sd: Float[Array, "*batch M"]
    status: Int[Array, " *batch"]

    @property
    def converged(self) -> Bool[Array, " *batch"]:
        """Whether each mixture has an answer."""
        return self.status == int(Status.CONVERGED)


def equilibrium(model: Model, density: ArrayLike, *, method: str = "auto") -> Equilibrium:
    """The stable equilibrium of each mixture.

    Derivatives of any order are exact, by implicit differentiation. Invalid values raise
    `InputError`; where they are traced, they give NaN and a false `converged` instead.

    Args:
        model: The kinetic model.
        density: Each population's density (..., M), in veh/km/lane.
        method: "closed-form" (only without braking), "newton", "ode" (relaxation to its end;
            the only one for a model with a rate or games), or "auto", the fastest that is right.

    Example:
        >>> result = jt.equilibrium(jt.Model.paper(), [200.0, 0.0])
        >>> round(float(result.f[0, 0])), bool(result.converged)
        (150, True)
    """
    check_model(model)
    method = choose_method(model, method)
    densities = as_floats(density, "density")
    count = len(model.vehicles)
    if densities.shape[-1:] != (count,):
        raise InputError(
            f"density must have shape (..., {count}), one value for each of {model.names}, "
            f"but has {densities.shape}."
        )
    if (values := known(densities)) is not None:
        require(values, non_negative, "density must be finite and not negative")
        require_occupancy_at_most_one(model, values)
    result = _equilibria(model, densities, method)
    if has_failed(model, result.flux):
        require_probabilities(model, result.occupancy, result.density)
    return result


@partial(jax.jit, static_argnames="method")
def _equilibria(model: Model, density: Array, method: str) -> Equilibrium:
    model, batch = with_dtype(model, density.dtype), density.shape[:-1]
    populations, fastest = range(len(model.vehicles)), int(np.argmax(model.classes))
    alone = solve_empty_road(model, method)

    def solve(density: Float[Array, "points M"]) -> Equilibrium:
        parts = [density[:, p] for p in populations]
        rho = total(parts)
        s = total(parts[p] * (model.vehicles[p].length / 1000) for p in populations)
        empty = total(jnp.abs(x) for x in parts) == 0
        weights = [
            jnp.where(empty, p == fastest, parts[p]) / jnp.where(empty, 1, rho) for p in populations
        ]
        # The first vehicle on an empty road meets only its own kind, whatever `weights` says.
        # This makes each partial derivative there the true one-sided one.
        solved = solve_mixtures(model, weights, s, rho, method, is_large(batch), empty)
        good = reduce(and_, (x.converged | ~empty for x in alone.values()), solved.converged)
        fractions, speeds = list(solved.fractions), [nan_unless(good, x) for x in solved.speeds]
        for p, lone in alone.items():
            fractions[p] = jnp.where(empty[:, None], lone.fractions[0], fractions[p])
            speeds[p] = jnp.where(empty & good, lone.speeds[0], speeds[p])
        fluxes = [x * u for x, u in zip(parts, speeds, strict=True)]
        speed = total(w * u for w, u in zip(weights, speeds, strict=True))
        speed_sd, population_speed_sd = speed_spreads(model, weights, fractions, speeds)
        status = jnp.where(good, int(Status.CONVERGED), int(Status.NOT_CONVERGED))
        return Equilibrium(
            f=density[..., None] * nan_unless(good, jnp.stack(fractions, axis=1)),
            density=rho,
            flux=total(fluxes),
            speed=speed,
            speed_sd=speed_sd,
            occupancy=s,
            population_flux=jnp.stack(fluxes, axis=-1),
            population_speed=jnp.stack(speeds, axis=-1),
            population_speed_sd=population_speed_sd,
            status=jnp.where(solved.valid, status, int(Status.INVALID_INPUT)).astype(jnp.int8),
        )

    return map_points(solve, batch, density, uneven=method == "ode")
