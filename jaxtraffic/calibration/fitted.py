"""What a fit keeps besides its estimates: all that it needs to predict, and to draw models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from jaxtraffic.calibration.conditions import Terms, columns_of, under
from jaxtraffic.calibration.draws import SPREADS, Draws
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.figures import figures_at, saw_congestion
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.noise import NoiseRange
from jaxtraffic.calibration.options import Options
from jaxtraffic.calibration.parameters import Parameter, Parameters, Role, Values
from jaxtraffic.calibration.prediction import Predictor
from jaxtraffic.calibration.rows import Detector, Rows, detector_of, rows_of
from jaxtraffic.calibration.saved_rules import RuleTable
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import array_library


class Station(msgspec.Struct, frozen=True):
    """How one station of a joint fit differs from the typical one.

    Attributes:
        factors: The logarithms of its speed, headway and mean truck share, over the typical ones.
        speed_draws, headway_draws: Of the first two.
        conditions: Those that were the same in all of its rows, such as a speed limit.
    """

    rows: int
    rmse: float
    saw_congestion: bool
    factors: tuple[float, float, float]
    speed_draws: list[float]
    headway_draws: list[float]
    conditions: dict[str, bool | float | str]


def stations_of(
    names: Sequence[str],
    curve: MeanCurve,
    draws: Draws,
    rows: Rows,
    predicted: np.ndarray,
    conditions: pd.DataFrame,
) -> dict[str, Station]:
    """`predicted` is each row's mean speed, and `conditions` are its columns that are followed."""
    if not names:
        return {}
    typical, groups = figures_at(curve), conditions.groupby(rows.station)
    steady = groups.first().loc[:, (groups.nunique() == 1).all()].to_dict("index")
    stations = {}
    for number, chosen in groups.indices.items():
        own, (speed, headway, _) = rows.take(chosen), np.exp(curve.factors[number])
        speed_draws, headway_draws = draws.stations[:, number].T.round(4).tolist()
        stations[names[number]] = Station(
            len(chosen),
            float(np.sqrt(np.mean((own.speed - predicted[chosen]) ** 2))),
            saw_congestion(
                own, typical["critical_density"] / headway, typical["free_speed"] * speed
            ),
            tuple(curve.factors[number].tolist()),
            speed_draws,
            headway_draws,
            steady[number],
        )
    return stations


@dataclass(frozen=True)
class Fitted:
    """A model, its uncertainty, and how it changes with the station and the conditions.

    Attributes:
        parameters, values: Of the mean, and then of the noise.
        draws: Of the mean's parameters, each (draws,).
        unbent: The values before the law was bent, if it was.
        field_length: The loop's effective length, with which a file of occupancies can be read.
        timed_wave: The wave speed in km/h, if it was timed between stations.
        tables: Those that a user's functions were loaded from.
    """

    options: Options
    family: Family
    parameters: Parameters
    values: Values
    draws: Values
    unbent: Values | None
    seen: NoiseRange
    field_length: float | None
    timed_wave: float | None
    terms: Terms
    stations: Mapping[str, Station]
    tables: Mapping[str, RuleTable] = field(default_factory=dict)

    def curve(self, detector: Detector = Detector()) -> MeanCurve:  # noqa: B008
        of_mean = tuple(p for p in self.parameters if p.role is not Role.NOISE)
        factors = np.reshape([station.factors for station in self.stations.values()], (-1, 3))
        return MeanCurve(self.family, of_mean, self.values, detector, factors)

    def rows(self, data: Observations) -> Rows:
        terms = list(self.terms.values())
        return rows_of(data.table, self.family.names, self.options, list(self.stations), terms)

    def predictor(self, data: Observations) -> tuple[Predictor, Rows]:
        """For the detector of `data`, whose rows it gives with shares of the road."""
        curve = self.curve(detector_of(data))
        return Predictor(curve, self.options.noise_kind, self.seen), curve.on_the_road(
            self.rows(data)
        )

    def mixture(self, values: Values, truck_share: Any = None) -> Any:
        share = values.get("truck_share", 0.0) if truck_share is None else truck_share
        parts = self.family.truck_parts(values)
        return self.family.mixture(array_library(parts).asarray(share, parts.dtype), parts)

    def under(self, conditions: Mapping[str, Any]) -> Fitted:
        """With the columns of `conditions` set for good, so that their effects are gone."""
        columns = columns_of(self.terms)
        if unknown := [name for name in conditions if name not in columns]:
            raise InputError(
                f"Nothing in this fit follows {unknown[0]!r}. "
                + (f"It follows {', '.join(columns)}." if columns else "Fit it with vary=.")
            )
        if any(np.ndim(x) for x in conditions.values()):
            raise InputError(f"Each condition takes one value, but got {dict(conditions)}.")
        terms = {
            name: float(term.at(pd.Series([conditions[term.column]]))[0])
            for name, term in self.terms.items()
            if term.column in conditions
        }
        if not np.isfinite(list(terms.values())).all():
            raise InputError(f"Each condition needs a value, but got {dict(conditions)}.")

        for name, at in terms.items():
            term = self.terms[name]
            low, high = term.span or (0, 1)
            if abs(at - (low + high) / 2) > high - low:
                raise InputError(
                    f"{term.column} was only fitted from {term.centre + low:g} to "
                    f"{term.centre + high:g}, so {term.centre + at:g} is too far. Check its unit."
                )

        def moved(values: Values) -> Values:
            return {
                x: y for x, y in under(self.parameters, values, terms).items() if x not in terms
            }

        return replace(
            self,
            parameters=tuple(p for p in self.parameters if p.name not in terms),
            values=moved(self.values),
            draws=moved(self.draws),
            unbent=self.unbent and moved(self.unbent),
            terms={name: term for name, term in self.terms.items() if name not in terms},
        )

    def at_station(self, station: Station) -> Fitted:
        """As the fit of that station alone."""
        speed, headway, trucks = np.exp(station.factors).tolist()

        def moved(values: Values, speed: Any, headway: Any) -> Values:
            own = self.family.at_station(self.parameters, values, speed, headway)
            if "truck_share" in own:
                own["truck_share"] = np.minimum(own["truck_share"] * trucks, 1 - 1e-6)
            return {name: x for name, x in own.items() if name not in SPREADS}

        values, parameters = moved(self.values, speed, headway), self.parameters
        if "headway" in values.keys() - self.values.keys():
            parameters = (
                Parameter("headway", Role.OTHER, "", 1, None, 0.01, 100).at(headway),
                *parameters,
            )
        return replace(
            self,
            parameters=parameters,
            values=values,
            draws=moved(self.draws, np.exp(station.speed_draws), np.exp(station.headway_draws)),
            unbent=self.unbent and moved(self.unbent, speed, headway),
            seen=self.seen._replace(reference_speed=self.seen.reference_speed * speed),
            stations={},
        )
