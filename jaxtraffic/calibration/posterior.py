"""A fit's objective again, for a user: as a log density for a sampler, and along one parameter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxtraffic.calibration.cells import Pool
from jaxtraffic.calibration.customising import customise, named
from jaxtraffic.calibration.draws import SPREADS
from jaxtraffic.calibration.fitted import Fitted
from jaxtraffic.calibration.objective import linearised, residuals
from jaxtraffic.calibration.parameters import OF_THE_PAPER, Role, Values, unconstrained, values_at
from jaxtraffic.calibration.rows import detector_of
from jaxtraffic.calibration.search import FINE, USUAL_SPREAD, Problem, minimise
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError

_PROFILE = np.linspace(-3, 3, 13)  # Standard deviations of the draws.


@dataclass(frozen=True)
class Posterior:
    """The posterior over an unconstrained vector z. Any real z is inside the bounds.

    Attributes:
        log_density: z -> the log posterior, up to a constant. It works under jit, vmap and grad.
        parameters: z -> the parameters by name, in physical units.
        position: The fit's z, from which to start.
        covariance: The fit's estimate of z's covariance, to use as an inverse mass matrix.

    Example:
        >>> posterior = fit.posterior(data)
        >>> top_speed = posterior.parameters(posterior.position)["top_speed"]
        >>> round(float(top_speed)) == round(fit.estimates["top_speed"].value)
        True
    """

    log_density: Callable[[Array], Array]
    parameters: Callable[[Array], dict[str, Array]]
    position: Float[Array, " P"]
    covariance: Float[Array, "P P"]


def _problem_of(
    fitted: Fitted, data: Observations, values: Values, worth: float | None = None
) -> Problem:
    rows, curve = fitted.rows(data), fitted.curve(detector_of(data))
    if not np.isfinite(rows.terms).all() or (fitted.stations and rows.station.min() < 0):
        raise InputError("Each row needs one of this fit's stations, and each of its conditions.")
    pool, z = Pool.of(rows, fitted.options), unconstrained(curve.parameters, values)
    spread = np.array([fitted.values[x] for x in SPREADS]) if fitted.stations else USUAL_SPREAD
    return Problem.about(
        replace(pool, worth=worth or pool.worth), fitted.timed_wave, curve, z, spread
    )


def posterior_of(fitted: Fitted, data: Observations, independent_rows: bool) -> Posterior:
    """The density of the residuals. A fixed parameter's z is a spare normal that moves nothing.

    A bent law keeps its bend, which trades off with α and γ along too curved a valley to sample.
    """
    kept = (p.at(fitted.values[p.name]) if p.role is Role.BEND else p for p in fitted.parameters)
    fitted = replace(fitted, parameters=tuple(kept))
    problem = _problem_of(fitted, data, fitted.values, float(independent_rows))
    parameters, objective, start = problem.curve.parameters, problem.objective, problem.z
    cells = jax.tree.map(jnp.asarray, problem.cells)

    @jax.jit
    def log_density(z: Array) -> Array:
        misses, priors = residuals(objective, z, cells)
        return -(jnp.sum(misses**2) + jnp.sum(priors**2)) / 2

    misses, priors = linearised(objective, start, problem.cells)
    slopes = np.vstack([*misses, priors])[:, 1:-2]
    covariance = jnp.asarray(np.linalg.inv(slopes.T @ slopes))
    return Posterior(
        log_density, lambda z: values_at(parameters, z), jnp.asarray(start), covariance
    )


def profile_of(
    fitted: Fitted, data: Observations, name: str, values: Sequence[float] | None
) -> pd.DataFrame:
    """Each value starts from its neighbour's minimum, on the same cells with the same weights."""
    parameters = fitted.curve().parameters
    if [p.name for p in named(parameters, name) if p.free] != [name]:
        free = ", ".join(p.name for p in parameters if p.free)
        raise InputError(f"{name} was not fitted, so it has no profile. Choose from {free}.")
    (own,) = named(parameters, name)
    unbent = fitted.unbent if own.role in OF_THE_PAPER else None
    middle = _problem_of(fitted, data, unbent or fitted.values)
    held = [Role.BEND] if unbent or not fitted.unbent else OF_THE_PAPER
    if values is None:
        i, z = parameters.index(own), np.tile(middle.z, (len(_PROFILE), 1))
        z[:, i] += _PROFILE * unconstrained(parameters, fitted.draws)[:, i].std()
        values = values_at(parameters, z)[name].tolist()
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"values must be finite numbers for {name} to take, not {values!r}.")
    centre, records = middle.curve.values[name], {}
    for side in ([x for x in values if x >= centre], [x for x in values if x < centre]):
        problem = middle
        for value in sorted(side, key=lambda x: abs(x - centre)):
            fixed = customise(middle.curve.parameters, {name: value}, {}, {})
            z = unconstrained(fixed, {**problem.curve.values, name: value})
            z = np.where([bool(p.held) for p in fixed], middle.z, z)
            problem = replace(problem, z=z, curve=replace(problem.curve, parameters=fixed))
            searched = problem.searched(but=held)
            problem, linear, *_ = minimise(problem, searched, FINE)
            miss = np.log(value / own.mean) if own.log_normal else value - own.mean
            records[value] = {
                "objective": linear.cost + (miss / (own.sd or np.inf)) ** 2 / 2,
                "misfit": np.sum(linear.misses[:, 0] ** 2) / 2,
                **{
                    p.name: problem.curve.values[p.name]
                    for p, x in zip(fixed, searched, strict=True)
                    if x
                },
            }
    table = pd.DataFrame.from_dict(records, orient="index").sort_index().rename_axis(name)
    table[["objective", "misfit"]] -= table[["objective", "misfit"]].min()
    return table
