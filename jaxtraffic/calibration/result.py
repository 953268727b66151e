"""A fitted road."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from jaxtraffic.calibration.diagnosis import Estimate, FitWarning
from jaxtraffic.calibration.draws import draw_rescalings, draw_values
from jaxtraffic.calibration.laws import SavedLaw
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.model_file import Internals, to_json
from jaxtraffic.calibration.parameters import ASSUMED
from jaxtraffic.calibration.posterior import Posterior, posterior_of
from jaxtraffic.calibration.prediction import QUANTILES, Predictor, pinball_loss, scores_of
from jaxtraffic.calibration.rows import detector_of, rows_of
from jaxtraffic.calibration.settings import LIKELIHOOD, Data, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read_every_row
from jaxtraffic.data.samples import DENSITY, SPEED, STATION, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, require, unit_interval
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.rescaled import RescaledModel
from jaxtraffic.macroscopic.shares import truck_flow_share
from jaxtraffic.output import write_files


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit` or `load`.

    Attributes:
        estimates: The road's figures, from `capacity` on, then each parameter.
        scores: How well it matches the rows that it was fitted to.
        warnings: Sentences on what the data did not identify or what looked wrong, each with a
            `kind`. "input", "no congestion", "capacity bias" (`peak_bias` over 4%), "queue bias"
            (`queue_bias` over 10%) and "poor fit" concern the capacity, so `simulate` repeats them.
            The others are "band" (it holds too many or too few rows), "class speeds" (in light
            traffic the trucks' speed is over 5% out), "at a bound" and "long vehicles".
        source: The files' names, the rows that were used and dropped, and under `breakdowns`, how
            many were seen and why any figure of theirs is `left_out`.

    Example:
        >>> fit.estimates["capacity"].unit
        'veh/h/lane'
        >>> len(fit.predict(data)) == len(data)
        True
    """

    estimates: Mapping[str, Estimate]
    scores: Mapping[str, float]
    warnings: tuple[FitWarning, ...]
    source: Mapping[str, Any]
    _internals: Internals

    @property
    def model(self) -> SpeedModel:
        """The fitted `Model` (or baseline), for `equilibrium`, `diagram` and `simulate`."""
        return self._internals.settings.family.build(values_of(self))

    @property
    def trucks_assumed(self) -> bool:
        """Whether the trucks' share is an assumption, as nobody counted them."""
        return trucks_are_assumed(self)

    @property
    def saw_congestion(self) -> bool:
        """Whether the rows reach congestion. If not, the capacity is only a usual road's."""
        return all(warning.kind != "no congestion" for warning in self.warnings)

    def mixture(self, truck_share: ArrayLike | None = None) -> Array:
        """Shares (..., M) of the vehicles on the road, by default at the mean truck share."""
        values, family = values_of(self), self._internals.settings.family
        if truck_share is not None and family.populations == 1:
            raise InputError("This model has one population, so it has no truck share to set.")
        share = values.get("truck_share", 0.0) if truck_share is None else truck_share
        require(as_floats(share, "truck_share"), unit_interval, "truck_share must be from 0 to 1")
        return family.mixture(values, as_floats(share, "truck_share"))

    def table(self) -> pd.DataFrame:
        """`estimates` as a table."""
        rows = {name: vars(e) | {"flags": "; ".join(e.flags)} for name, e in self.estimates.items()}
        return pd.DataFrame.from_dict(rows, orient="index")

    def predict(self, data: Data) -> pd.DataFrame:
        """A row for each row of `data`, which needs only a density or an occupancy.

        It has `speed_mean` and `flow_mean`; with the default objective, the quantiles `speed_q05`
        to `speed_q95` of a new measurement; and for a model with trucks, `car_speed_mean` and
        `truck_speed_mean`. Where `data` has speeds or shares, `truck_share_inferred` is the trucks'
        share of the road, and `truck_share_of_flow` that of the flow. An unusable row gives NaN.
        """
        inner = self._internals
        given = data if isinstance(data, Observations) else rows_to_predict(self, data)
        if DENSITY not in given.table:
            given.require_diagram()
        given = inner.settings.usable(given)
        predictor, rows = predictor_for(self, given), rows_of(given)
        summary = predictor.summarise(rows)
        result = given.table[[x for x in (TIME, STATION, DENSITY) if x in given.table]].assign(
            speed_mean=summary.mean, flow_mean=summary.mean * rows.density
        )
        if inner.settings.objective == LIKELIHOOD:
            names = [f"speed_q{round(100 * level):02d}" for level in QUANTILES]
            result[names] = predictor.quantiles(rows, QUANTILES).T
        speeds = summary.car_speed, summary.truck_speed
        if np.isfinite(rows.share).any() or (
            SPEED in given.table and "share_spread" in self.estimates
        ):
            result["truck_share_inferred"] = summary.truck_share
            result["truck_share_of_flow"] = truck_flow_share(summary.truck_share, *speeds)
        if inner.settings.family.populations > 1:
            result["car_speed_mean"], result["truck_speed_mean"] = speeds
        if isinstance(data, pd.DataFrame) and len(data) == len(result):
            result.index = data.index
        return result

    def score(self, data: Data) -> dict[str, float]:
        """`scores`, and the pinball loss, on any rows: held-out ones, say.

        They are unweighted. One that ends in `_congested` is of the rows above 30 veh/km/lane.

        - `rmse`: the mean speed's error in km/h. `rmse_car` and `rmse_truck` are each class's.
        - `nll`: the mean negative log-likelihood.
        - `pinball`: the mean pinball loss of the five quantiles, in km/h.
        - `coverage`: the part of the rows inside the 90% band.
        - `peak_bias`: the model's mean flow over the measured one, less 1, in the 5 veh/km bin of
          highest flow. `queue_bias` is the same in the densest quarter of the congested rows.
        - `scatter_explained`: the part of the variance at a given density that the mixture
          accounts for. With a measured share, it is the fall in the variance between rows of
          neighbouring density once the share is known. With a hidden one, it is the variance that
          the share's distribution causes, over the squared error.
        """
        given = complete_rows(self, data)
        arguments = predictor_for(self, given), rows_of(given)
        return scores_of(*arguments) | {"pinball": pinball_loss(*arguments)}

    def posterior(self, data: Data, *, independent_rows: bool = False) -> Posterior:
        """The log density of this fit's parameters given `data`, for BlackJAX and the like.

        Correlated rows say less than their number suggests, so they are weighed as in the fit,
        unless `independent_rows`.
        """
        _require_the_law_itself(self)
        inner, given = self._internals, complete_rows(self, data)
        rows = inner.settings.fitted_rows(rows_of(given))
        return posterior_of(inner, predictor_for(self, given).curve, rows, independent_rows)

    def draws(
        self, count: int, seed: int = 0, *, discrepancy: bool = False
    ) -> tuple[SpeedModel, Array]:
        """`count` models and their mixtures, drawn from the fit's uncertainty, for `jax.vmap`.

        They follow the fitted law. With `discrepancy`, each one's diagram is also rescaled, so that
        the capacity, free speed and wave speed vary as much as their intervals, which allow for the
        law being wrong. Such models serve `diagram`, `capacity` and `simulate`.
        """
        _require_the_law_itself(self)
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count must be a whole number from 1, not {count!r}.")
        family = self._internals.settings.family

        def build(values: dict[str, Array]) -> tuple[SpeedModel, Array]:
            share = values.get("truck_share", jnp.zeros(()))
            return family.build(values), family.mixture(values, share)

        drawn = draw_values(
            self._internals, values_of(self), count, seed, keep_capacity=not discrepancy
        )
        models, mixtures = jax.jit(jax.vmap(build))(drawn)
        if discrepancy:
            rescalings = draw_rescalings(family, drawn, self.estimates)
            models = RescaledModel(models, **{x: jnp.asarray(y) for x, y in rescalings.items()})
        return models, mixtures

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model.json, whole or not at all, that `load` opens in every later release."""
        write_files({Path(path): to_json(self)})

    def __repr__(self) -> str:
        table = self.table().to_string(float_format="{:.4g}".format)
        return "\n".join([headline(self), table, *self.warnings])

    def _repr_html_(self) -> str:
        table = self.table().rename(columns={"lower": "90% from", "upper": "to"})
        warnings = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
        body = table.to_html(float_format="{:.4g}".format, border=0)
        return f"<p><b>{html.escape(headline(self))}</b></p>{body}<ul>{warnings}</ul>"


def values_of(fit: Fit) -> dict[str, float]:
    return {p.name: fit.estimates[p.name].value for p in fit._internals.parameters}


def trucks_are_assumed(fit: Fit) -> bool:
    return any(ASSUMED in estimate.flags for estimate in fit.estimates.values())


def rows_to_predict(fit: Fit, source: Source, **options: Any) -> Observations:
    return read_every_row(source, default_field_length=fit._internals.field_length, **options)


def complete_rows(fit: Fit, data: Data) -> Observations:
    """`data` as the fit sees it, checked to have densities and speeds."""
    rows = fit._internals.settings.usable(observations(data))
    rows.require_diagram()
    return rows


def predictor_for(fit: Fit, data: Observations) -> Predictor:
    inner = fit._internals
    curve = MeanCurve(inner.settings.family, values_of(fit), detector_of(data))
    return Predictor(curve, inner.settings.noise_kind, inner.seen)


def headline(fit: Fit) -> str:
    return (
        f"{fit._internals.settings.family.label}, fitted to {fit.source['rows']:,} rows. "
        f"Speed RMSE {fit.scores['rmse']:.2f} km/h."
    )


def _require_the_law_itself(fit: Fit) -> None:
    if isinstance(fit._internals.settings.law, SavedLaw):
        raise InputError(
            "This model was saved with its own law as a table, which lacks the uncertainty of the "
            "law. Fit again in Python with law=..., and use that result."
        )
