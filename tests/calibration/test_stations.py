"""Stations that are fitted together, and waves that are timed between them."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration.waves import timed_wave_speed
from tests.calibration.districts import QUICK, holds, station, together, true_capacity, true_speed

# Each station's factors on its speeds and on its headways.
FACTORS = {
    "A": (1.0, 1.0),
    "B": (1.1, 0.9),
    "C": (0.9, 1.2),
    "D": (1.05, 1.1),
    "E": (0.95, 0.85),
}
WAVE = 21.0


def value(fit, name="capacity"):
    return fit.estimates[name].value


def width(fit, name="capacity"):
    return np.log(fit.estimates[name].upper / fit.estimates[name].lower)


@pytest.fixture(scope="module")
def data():
    tables = {
        name: station(600, seed, speed=speed, headway=headway)
        for seed, (name, (speed, headway)) in enumerate(FACTORS.items())
    }
    sparse, free = station(2, 6, speed=1.3, fullest=5, noise=0), station(300, 7, fullest=8)
    return together(tables | {"sparse": sparse, "free": free})


@pytest.fixture(scope="module")
def fit(data):
    return jt.fit(data, **QUICK)


def test_each_stations_capacity_and_speed_are_recovered(fit):
    assert list(fit.stations.index) == [*FACTORS, "sparse", "free"]
    for name, (speed, headway) in FACTORS.items():
        own = fit.at(station=name)
        assert value(own) == pytest.approx(true_capacity(speed, headway), rel=0.03)
        assert holds(own.estimates["capacity"], true_capacity(speed, headway))
        assert value(own, "free_speed") == pytest.approx(110 * speed, rel=0.03)
        assert fit.stations.at[name, "capacity"] == value(own)


def test_the_estimates_are_the_typical_stations_and_the_spread_is_fitted(fit):
    logs = np.log(list(FACTORS.values()))
    assert value(fit) == pytest.approx(true_capacity(*np.exp(logs.mean(axis=0))), rel=0.05)
    speed_sd, headway_sd = logs.std(axis=0, ddof=1)
    assert holds(fit.estimates["station_speed_sd"], speed_sd)
    assert holds(fit.estimates["station_headway_sd"], headway_sd)
    assert "7 stations" in fit.headline


def test_the_vehicles_and_the_law_are_shared(fit):
    for name in ("alpha", "gamma", "vehicle_length"):
        assert fit.at(station="B").estimates[name] == fit.at(station="C").estimates[name]


def test_a_sparse_station_shrinks_towards_the_typical_one_and_is_less_sure(fit):
    sparse = fit.at(station="sparse")
    assert 1.02 < value(sparse, "free_speed") / value(fit, "free_speed") < 1.27  # Its rows say 1.3.
    assert width(sparse) > 1.5 * width(fit.at(station="A"))


def test_a_station_that_never_queues_says_so(fit):
    assert fit.saw_congestion
    assert fit.at(station="A").saw_congestion
    assert not fit.at(station="free").saw_congestion
    assert "no congestion seen" in fit.at(station="free").estimates["capacity"].flags


def test_a_rich_station_keeps_its_capacity_beside_a_very_different_road():
    # A slow road with long headways, whose diagram is Greenshields's and not the model's.
    rng, tables = np.random.default_rng(1), {"motorway": station(1500)}
    density = rng.uniform(1, 65, 1500)
    speed = (60 * (1 - density / 75) + rng.normal(0, 3, 1500)).clip(0.5)
    tables["street"] = pd.DataFrame({"density_veh_km": density, "speed_km_h": speed})
    joint = jt.fit(together(tables), **QUICK)
    for name, table in tables.items():
        alone = jt.fit(table, **QUICK)
        assert value(joint.at(station=name)) == pytest.approx(value(alone), rel=0.05)


def test_two_real_roads_keep_their_own_capacities(real_data):
    roads = [jt.read(real_data / f"roads/{name}.csv") for name in ("prague", "helsinki")]
    joint = jt.fit(pd.concat([road.table for road in roads], ignore_index=True))
    for road in roads:
        own = joint.at(station=road.table["station"][0])
        assert value(own) == pytest.approx(value(jt.fit(road)), rel=0.05)


def test_with_one_row_a_station_the_rows_are_pooled():
    table = station(400)
    apart, pooled = (jt.fit(x, **QUICK) for x in (table.assign(station=range(400)), table))
    assert apart.stations.empty
    assert apart.estimates == pooled.estimates
    assert apart.at(station=7).estimates == pooled.estimates


def test_predict_uses_a_rows_station_or_else_the_typical_one(fit):
    rows = pd.DataFrame({"density_veh_km": [5.0, 40.0]})

    def speeds(fit, **columns):
        return fit.predict(rows.assign(**columns))["speed_mean"].to_numpy()

    assert speeds(fit, station="C") == pytest.approx(speeds(fit.at(station="C")), rel=1e-3)
    assert speeds(fit, station="elsewhere") == pytest.approx(speeds(fit))
    assert speeds(fit, station=["B", "C"])[0] == speeds(fit, station="B")[0]
    assert speeds(fit, station="B")[0] / speeds(fit, station="C")[0] == pytest.approx(
        1.22, abs=0.04
    )
    own = fit.at(station="C").model
    assert jt.equilibrium(own, rows.to_numpy()).speed == pytest.approx(
        speeds(fit, station="C"), rel=5e-3
    )


def test_the_band_of_an_unknown_station_spans_the_stations(fit):
    rng = np.random.default_rng(2)
    logs = rng.normal(
        0, [value(fit, "station_speed_sd"), value(fit, "station_headway_sd")], (2000, 2)
    )
    speed, headway = np.exp(logs.T)
    elsewhere = station(2000, 9, speed=speed, headway=headway)
    assert fit.score(jt.Observations(elsewhere))["coverage"] == pytest.approx(0.9, abs=0.05)


def test_the_scores_are_of_each_row_at_its_own_station(fit, data):
    assert fit.score(data)["rmse"] == pytest.approx(fit.scores["rmse"])
    assert fit.scores["rmse"] == pytest.approx(3, rel=0.1)  # The noise.
    assert fit.score(data.table.drop(columns="station"))["rmse"] > 5


def test_draws_between_stations_are_wider(fit):
    def spread(**options):
        models, _ = fit.draws(256, **options)
        return np.log(jax.vmap(lambda model: model.speeds[-1])(models)).std()

    assert spread(between_stations=True) > 2 * spread()
    assert spread(between_stations=True) == pytest.approx(value(fit, "station_speed_sd"), rel=0.4)


def test_an_unknown_station_is_refused_with_the_known_ones(fit):
    with pytest.raises(jt.InputError, match=r"no station 'Z'\. It has A, B"):
        fit.at(station="Z")


def wavy_road(wave=WAVE, seconds=30):
    """Three stations in a queue from the first hour to the fifth, whose ripples go upstream."""
    rng, times, tables = np.random.default_rng(0), np.arange(0, 6 * 3600, seconds), []
    periods, phases = rng.uniform(200, 700, 12), rng.uniform(0, 2 * np.pi, 12)
    for number, km in enumerate([0.0, 0.7, 1.6]):
        ripples = np.sin(2 * np.pi * (times[:, None] + 3600 * km / wave) / periods + phases)
        queued = (times > 3600) & (times < 5 * 3600)
        density = np.where(
            queued, 50 * np.exp(0.08 * ripples.sum(1)), rng.uniform(2, 20, len(times))
        )
        speed = true_speed(density.clip(max=110)) * rng.lognormal(0, 0.05, len(times))
        columns = {"time_s": times, "density_veh_km": density, "speed_km_h": speed}
        tables.append(pd.DataFrame(columns).assign(station=f"S{number}", position_km=km))
    return pd.concat(tables, ignore_index=True)


def test_a_timed_wave_replaces_the_prior():
    table = wavy_road()
    timed, untimed = (jt.fit(x, **QUICK) for x in (table, table.drop(columns="position_km")))
    assert timed.timed_wave_speed == pytest.approx(WAVE, rel=0.02)
    assert untimed.timed_wave_speed is None
    assert value(timed, "wave_speed") == pytest.approx(WAVE, rel=0.08)
    assert holds(timed.estimates["wave_speed"], WAVE)
    assert width(timed, "wave_speed") < width(untimed, "wave_speed")


@pytest.mark.parametrize("wave", [12.0, 17.0, 25.0])
def test_a_wave_is_timed_in_shuffled_rows_of_a_minute(wave):
    rows = jt.read(wavy_road(wave, 60).sample(frac=1, random_state=0))
    assert timed_wave_speed(rows) == pytest.approx(wave, rel=0.04)


@pytest.mark.parametrize(
    "road",
    [
        lambda: wavy_road(seconds=300),
        lambda: wavy_road(wave=-WAVE),
        lambda: wavy_road().query("time_s < 3600"),
        lambda: wavy_road().query("station == 'S0'"),
    ],
    ids=["long rows", "positions that run backwards", "no queue", "one station"],
)
def test_no_wave_is_timed_where_none_can_be_seen(road):
    assert timed_wave_speed(jt.read(road())) is None
