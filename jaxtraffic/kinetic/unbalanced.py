"""The formulation that is not well balanced. Copies of the 0.1 paper scripts import it."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import as_floats, round_off
from jaxtraffic.kinetic.collision import checked_distribution
from jaxtraffic.kinetic.model import Model
from jaxtraffic.kinetic.tables import table_of_games


def relax_unbalanced(
    model: Model, f0: ArrayLike, ts: ArrayLike, *, density: float
) -> Float[Array, "times 1 n"]:
    """Integrate dfⱼ/dt = η(Σ Aʲₕₖ fₕ fₖ − ρ fⱼ) for one population, with ρ fixed at `density`.

    The mass y = Σ fⱼ then obeys dy/dt = η(y − ρ)y, for which y = ρ is unstable. A start just below
    it decays to nothing. One just above it blows up, which raises `SolveError`.
    """
    start, times = checked_distribution(model, f0), as_floats(ts, "ts")
    if start.shape != (1, model.classes[0]) or model.rate is not None:
        raise InputError("Give one state of one population that uses every speed, and no rate.")
    table = table_of_games(model, density * model.lengths[0] / 1000)
    tolerance = round_off(start) ** 0.7
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),
        diffrax.Tsit5(),
        t0=times[0],
        t1=times[-1],
        dt0=None,
        y0=start[0],
        args=(table, model.eta, jnp.asarray(density)),
        saveat=diffrax.SaveAt(ts=times),
        # Error control can't see a mass error below its tolerance, so short steps must follow it.
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance, atol=jnp.asarray(tolerance * density), dtmax=0.5 / (model.eta * density)
        ),
        max_steps=2**14,
        throw=False,
    )
    if solution.result != diffrax.RESULTS.successful:
        raise SolveError("The mass blew up, or ts spans too many collision times.")
    return solution.ys[:, None]


def _vector_field(t: Any, f: Array, args: tuple[Array, Array, Array]) -> Array:
    table, eta, density = args
    return eta * (jnp.einsum("jhk,h,k->j", table, f, f, precision="highest") - density * f)
