"""A fitted road."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from jaxtraffic.calibration.checks import NO_CONGESTION_SEEN
from jaxtraffic.calibration.conditions import columns_of
from jaxtraffic.calibration.diagnosis import Estimate, FitWarning
from jaxtraffic.calibration.draws import SPREADS
from jaxtraffic.calibration.estimates import drawn_quantities, interval_of, with_congestion
from jaxtraffic.calibration.families import Kinetic
from jaxtraffic.calibration.figures import UNITS
from jaxtraffic.calibration.fitted import Fitted
from jaxtraffic.calibration.laws import Rules
from jaxtraffic.calibration.model_file import to_json
from jaxtraffic.calibration.options import LIKELIHOOD, Options
from jaxtraffic.calibration.parameters import ASSUMED, Parameter, Role
from jaxtraffic.calibration.posterior import Posterior, posterior_of, profile_of
from jaxtraffic.calibration.prediction import QUANTILES, pinball_loss, scores_of
from jaxtraffic.calibration.settings import Data, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read_every_row
from jaxtraffic.data.samples import DENSITY, SPEED, STATION, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, require, unit_interval
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.shares import truck_flow_share
from jaxtraffic.output import write_files

_OF_A_STATION = ("capacity", "critical_density", "free_speed", "wave_speed")


@dataclass(frozen=True, repr=False)
class Fit:
    """The result of `fit` or `load`.

    Attributes:
        estimates: The road's figures, from `capacity` on, then each parameter. With stations, they
            are the typical one's. With conditions, they are at each baseline level or mean.
        scores: How well it matches the rows that it was fitted to.
        warnings: Sentences on what the data did not identify or what looked wrong, each with a
            `kind`. "input", "no congestion" and "poor fit" concern the capacity, so `simulate`
            repeats them. The others are "band" (it holds too many or too few rows), "at a bound"
            and "long vehicles".
        source: The files' names, the rows that were used and dropped, the stations, and under
            `breakdowns`, how many were seen and why any figure of theirs is `left_out`.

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
    _fitted: Fitted

    @property
    def model(self) -> SpeedModel:
        """The fitted `Model` (or baseline), for `equilibrium`, `diagram` and `simulate`."""
        return self._fitted.family.build(self._fitted.values)

    @property
    def unbent_model(self) -> SpeedModel | None:
        """The paper's law alone, with the same α, γ and lengths, if this fit went on to bend it."""
        fitted = self._fitted
        if not (fitted.unbent and isinstance(fitted.family, Kinetic)):
            return None
        return replace(fitted.family, rules=Rules()).build({**fitted.unbent, "kappa": None})

    @property
    def label(self) -> str:
        """The kind of model, such as "Kinetic (4, 3), learned law"."""
        return self._fitted.family.label

    @property
    def options(self) -> Options:
        """Those that it was fitted with. A law or a model of one's own is "own"."""
        return self._fitted.options

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter's role, prior and bounds."""
        return {p.name: p for p in self._fitted.parameters}

    @property
    def conditions(self) -> dict[str, str | float]:
        """Each column that a parameter follows, with the level or number of the `estimates`."""
        return columns_of(self._fitted.terms)

    @property
    def timed_wave_speed(self) -> float | None:
        """The km/h at which waves were timed between stations, if they could be."""
        return self._fitted.timed_wave

    @property
    def trucks_assumed(self) -> bool:
        """Whether the trucks' share is an assumption, as nobody counted them."""
        return any(ASSUMED in estimate.flags for estimate in self.estimates.values())

    @property
    def saw_congestion(self) -> bool:
        """Whether the rows reach congestion. If not, the capacity is only a usual road's."""
        return all(warning.kind != NO_CONGESTION_SEEN.kind for warning in self.warnings)

    def mixture(self, truck_share: ArrayLike | None = None) -> Array:
        """Shares (..., M) of the vehicles on the road, by default at the mean truck share."""
        if truck_share is not None:
            if not self._fitted.family.has_trucks:
                raise InputError("This model has one population, so it has no truck share to set.")
            truck_share = as_floats(truck_share, "truck_share")
            require(truck_share, unit_interval, "truck_share must be from 0 to 1")
        return self._fitted.mixture(self._fitted.values, truck_share)

    def at(self, station: str | None = None, **conditions: Any) -> Fit:
        """The fit for one station, for some of the conditions that `vary` named, or for both."""
        fitted, source, scores, seen = self._fitted, dict(self.source), self.scores, True
        if conditions:
            source["conditions"] = source.get("conditions", {}) | {
                x: np.asarray(y).tolist() for x, y in conditions.items()
            }
        if station is not None:
            if str(station) not in (known := source.get("stations", [])):
                names = ", ".join(known[:30]) + ", ..." * (len(known) > 30)
                raise InputError(f"This fit has no station {station!r}. It has {names or 'none'}.")
            source["stations"] = [str(station)]
        if own := fitted.stations.get(str(station)):
            steady = {x: y for x, y in own.conditions.items() if x in self.conditions}
            fitted = fitted.under(steady | conditions).at_station(own)
            left_out = {"count": 0, "left_out": "the stations were fitted together", "curve": None}
            source |= {"rows": own.rows, "dropped": {}, "breakdowns": left_out}
            scores, seen = {"rmse": own.rmse}, own.saw_congestion
        elif conditions:
            fitted = fitted.under(conditions)
        else:
            return replace(self, source=source)
        estimates = {}
        for name, (value, drawn) in drawn_quantities(fitted.curve(), fitted.draws).items():
            typical = self.estimates.get(name, Estimate(1, 1, 1, UNITS.get(name, "")))
            found = interval_of(value, drawn, typical.unit)
            estimates[name] = replace(found, flags=typical.flags, prior_share=typical.prior_share)
        estimates |= {
            p.name: self.estimates[p.name] for p in fitted.parameters if p.role is Role.NOISE
        }
        warnings = dict.fromkeys(self.warnings + (NO_CONGESTION_SEEN,) * (not seen))
        estimates = with_congestion(estimates, fitted.parameters, seen)
        return Fit(estimates, scores, tuple(warnings), source, fitted)

    @cached_property
    def stations(self) -> pd.DataFrame:
        """A row for each station that the fit tells apart, with its figures and their intervals."""
        records = {}
        for name in self._fitted.stations:
            own = self.at(station=name)
            record = records[name] = {"rows": own.source["rows"], "rmse": own.scores["rmse"]}
            for figure in _OF_A_STATION:
                e = own.estimates[figure]
                record |= {figure: e.value, f"{figure}_lower": e.lower, f"{figure}_upper": e.upper}
            record["saw_congestion"] = own.saw_congestion
        return pd.DataFrame.from_dict(records, orient="index").rename_axis(STATION)

    def table(self) -> pd.DataFrame:
        """`estimates` as a table."""
        rows = {name: vars(e) | {"flags": "; ".join(e.flags)} for name, e in self.estimates.items()}
        return pd.DataFrame.from_dict(rows, orient="index").astype({"prior_share": float})

    def samples(self) -> pd.DataFrame:
        """The draws as a table, of which each interval is the central 90%."""
        drawn = drawn_quantities(self._fitted.curve(), self._fitted.draws)
        return pd.DataFrame({name: x for name, (_, x) in drawn.items()})

    def correlation(self) -> pd.DataFrame:
        """Between the parameters that are not fixed, over the draws."""
        return pd.DataFrame({x: y for x, y in self._fitted.draws.items() if np.ptp(y) > 0}).corr()

    def predict(self, data: Data, *, unbent: bool = False) -> pd.DataFrame:
        """A row for each row of `data`, which needs only a density or an occupancy.

        It has `speed_mean` and `flow_mean`; with the default objective, the quantiles `speed_q05`
        to `speed_q95` of a new measurement; and for a model with trucks, `car_speed_mean` and
        `truck_speed_mean`. Where `data` has speeds or shares, `truck_share_inferred` is the trucks'
        share of the road, and `truck_share_of_flow` that of the flow. Where it has the spread of
        speeds, `speed_sd_mean` is the model's. An unusable row gives NaN.

        A row's own station is used if the fit knows it. Otherwise it is the typical one, with a
        band that spans the stations. With `unbent`, the speeds are those of `unbent_model`.
        """
        fitted, given = self._fitted, data if isinstance(data, Observations) else self.read(data)
        if DENSITY not in given.table:
            given.require_diagram()
        if unbent:
            fitted = replace(fitted, values={**fitted.values, **(fitted.unbent or {})})
        predictor, rows = fitted.predictor(given)
        summary = predictor.summarise(rows)
        result = given.table[[x for x in (TIME, STATION, DENSITY) if x in given.table]].assign(
            speed_mean=summary.mean, flow_mean=summary.mean * rows.density
        )
        if fitted.options.objective == LIKELIHOOD:
            names = [f"speed_q{round(100 * level):02d}" for level in QUANTILES]
            result[names] = predictor.quantiles(rows, QUANTILES).T
        speeds = summary.car_speed, summary.truck_speed
        if fitted.family.has_trucks:
            if np.isfinite(rows.share).any() or SPEED in given.table:
                result["truck_share_inferred"] = summary.truck_share
                result["truck_share_of_flow"] = truck_flow_share(summary.truck_share, *speeds)
            result["car_speed_mean"], result["truck_speed_mean"] = speeds
        if isinstance(fitted.family, Kinetic) and np.isfinite(rows.speed_sd).any():
            result["speed_sd_mean"] = summary.speed_sd
        if isinstance(data, pd.DataFrame) and len(data) == len(result):
            result.index = data.index
        return result

    def ranks(self, data: Data) -> np.ndarray:
        """Each row's chance of a lower speed than was measured. A true band spreads them evenly."""
        predictor, rows = self._fitted.predictor(_complete(data))
        return predictor.summarise(rows).rank

    def read(self, source: Source, **options: Any) -> Observations:
        """Rows for `predict`: none is dropped, and an occupancy has this fit's field length."""
        return read_every_row(source, default_field_length=self._fitted.field_length, **options)

    def score(self, data: Data) -> dict[str, float]:
        """`scores`, and the pinball loss, on any rows: held-out ones, say.

        They are unweighted. One that ends in `_congested` is of the rows above 30 veh/km/lane.

        - `rmse`: the mean speed's error in km/h. `rmse_car` and `rmse_truck` are each class's, and
          `rmse_speed_sd` that of the spread of speeds. `rmse_gamma_law` is before the law was bent.
        - `nll`: the mean negative log-likelihood.
        - `pinball`: the mean pinball loss of the five quantiles, in km/h.
        - `coverage`: the part of the rows inside the 90% band.
        - `peak_bias`: the model's mean flow over the measured one, less 1, in the 5 veh/km bin of
          highest flow. `queue_bias` is the same in the densest quarter of the congested rows. Noise
          in a count moves both, so they are only diagnostics. `speed_sd_bias` is of the spread.
        - `scatter_explained`: the part of the variance at a given density that the mixture
          accounts for. With a measured share, it is the fall in the variance between rows of
          neighbouring density once the share is known. With a hidden one, it is the variance that
          the share's distribution causes, over the squared error.
        """
        predictor, rows = self._fitted.predictor(_complete(data))
        if not np.isfinite(rows.terms).all():
            raise InputError("Some rows lack a condition that this fit follows. Leave them out.")
        scores = scores_of(predictor.curve, rows, predictor.summarise(rows), self._fitted.unbent)
        return scores | {"pinball": pinball_loss(predictor, rows)}

    def posterior(self, data: Data, *, independent_rows: bool = False) -> Posterior:
        """The log density of the mean's parameters given `data`, for BlackJAX and the like.

        Correlated rows say less than their number suggests, so they are weighed as in the fit,
        unless `independent_rows`. Stations keep their speeds and headways, and a law its bend.
        """
        return posterior_of(self._fitted, _complete(data), independent_rows)

    def profile(self, data: Data, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The objective along one parameter, with the others fitted again at each of its `values`.

        `objective` is the rise above the lowest, so 1.35 bounds a 90% interval that takes the law
        and the detector as they are. `misfit` is the rows' part of it. The other columns are the
        parameters that were fitted again. α, γ and the lengths are profiled under the paper's law.
        """
        return profile_of(self._fitted, _complete(data), name, values)

    def draws(
        self, count: int, seed: int = 0, *, between_stations: bool = False
    ) -> tuple[SpeedModel, Array]:
        """`count` of the fit's drawn models and their mixtures, stacked for `jax.vmap`.

        With `between_stations`, each is also moved as a station differs from the typical one.
        """
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count must be a whole number from 1, not {count!r}.")
        fitted, rng = self._fitted, np.random.default_rng(seed)
        chosen = np.resize(rng.permutation(len(next(iter(fitted.draws.values())))), count)
        drawn = {name: x[chosen] for name, x in fitted.draws.items()}
        if between_stations and fitted.stations:
            factors = (np.exp(drawn[name] * rng.normal(size=count)) for name in SPREADS)
            drawn = fitted.family.at_station(fitted.parameters, drawn, *factors)
        return jax.jit(jax.vmap(lambda x: (fitted.family.build(x), fitted.mixture(x))))(drawn)

    def to_json(self) -> str:
        """The text of model.json."""
        return to_json(self.estimates, self.scores, self.warnings, self.source, self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model.json, whole or not at all, that `load` opens in every later release."""
        write_files({Path(path): self.to_json()})

    @property
    def headline(self) -> str:
        """A sentence on what was fitted, and how well."""
        stations = f" of {len(self._fitted.stations):,} stations" * bool(self._fitted.stations)
        return (
            f"{self.label}, fitted to {self.source['rows']:,} rows{stations}. "
            f"Speed RMSE {self.scores['rmse']:.2f} km/h."
        )

    def __repr__(self) -> str:
        table = self.table().to_string(float_format="{:.4g}".format, na_rep="")
        return "\n".join([self.headline, table, *self.warnings])

    def _repr_html_(self) -> str:
        table = self.table().rename(columns={"lower": "90% from", "upper": "to"})
        warnings = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
        body = table.to_html(float_format="{:.4g}".format, border=0, na_rep="")
        return f"<p><b>{html.escape(self.headline)}</b></p>{body}<ul>{warnings}</ul>"


def _complete(data: Data) -> Observations:
    rows = observations(data)
    rows.require_diagram()
    return rows
