"""The default fit: one model, one set of draws, and the faults that defaults once had."""

from importlib.resources import files

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import jaxtraffic as jt
from experiments.calibration import newell_roads
from experiments.calibration.simulated_bottleneck import bottleneck
from tests.calibration.roads import TRUTH, mixed_road, values

PAPERS = ["alpha", "gamma", "car_length", "truck_length"]


@pytest.fixture(scope="module")
def data():
    return jt.read(files("jaxtraffic") / "samples/simulated_bottleneck.csv")


@pytest.fixture(scope="module")
def fit(data):
    return jt.fit(data)


def test_the_model_is_bent_and_carries_the_values_of_the_papers_law(fit, data):
    plain = jt.fit(data, law="gamma")
    reported = [values(fit)[name] for name in PAPERS]
    assert [fit.model.alpha, fit.model.gamma, *fit.model.lengths] == pytest.approx(reported)
    assert [values(plain)[name] for name in PAPERS] == pytest.approx(reported, rel=0.02)
    assert plain.model.law is None and fit.unbent_model.law is None
    assert fit.scores["rmse_gamma_law"] == pytest.approx(plain.scores["rmse"], rel=0.005)
    assert fit.scores["rmse"] < 0.95 * plain.scores["rmse"]
    assert fit.warnings == ()


def test_every_interval_is_a_quantile_of_the_draws(fit):
    models, mixtures = fit.draws(len(fit.samples()))
    flows = jax.vmap(lambda *x: jt.diagram(*x, np.linspace(0, 1, 801)).flux.max())(models, mixtures)
    drawn = {"capacity": flows, "gamma": models.gamma, "car_length": models.lengths[:, 0]}
    for name, each in drawn.items():
        ends = fit.estimates[name].lower, fit.estimates[name].upper
        assert np.quantile(each, [0.05, 0.95]) == pytest.approx(ends, rel=0.003), name


def test_a_draw_is_a_model_that_takes_another_population(fit):
    model = jax.tree.map(lambda x: x[3], fit.draws(5)[0])
    assert type(model) is jt.Model
    more = eqx.tree_at(lambda m: m.vehicles, model, (*model.vehicles, jt.Vehicle("bus", 14.0, 2)))
    without, with_buses = jt.equilibrium(more, [[20.0, 2.0, 0.0], [20.0, 2.0, 2.0]]).speed
    assert without == pytest.approx(float(jt.equilibrium(model, [20.0, 2.0]).speed))
    assert with_buses < without


def test_least_squares_is_plain_least_squares_of_the_papers_law(data):
    table = data.table
    density = (
        table.density_veh_km.to_numpy()[:, None] * np.c_[1 - table.truck_share, table.truck_share]
    )
    fit = jt.fit(data, objective="least-squares", classes=(3, 2))

    @jax.jit
    def misses(x):
        vehicles = [jt.Vehicle("car", x[2], 3), jt.Vehicle("truck", x[3], 2)]
        model = jt.Model([0, x[4], x[5]], vehicles, x[0], x[1])
        full = density @ model.lengths / 1000
        return (
            jt.equilibrium(model, density / full.clip(1)[:, None]).speed - table.speed_km_h.values
        )

    start = [values(fit)[name] for name in (*PAPERS, "speed_2", "top_speed")]
    best = least_squares(misses, start, max_nfev=20)
    assert fit.scores["rmse"] <= 1.01 * np.sqrt(np.mean(best.fun**2))


def test_the_order_and_the_repeating_of_rows_change_little(fit, data):
    rows, capacity = data.table.drop(columns="time"), fit.estimates["capacity"]
    shuffled = jt.fit(rows.sample(frac=1, random_state=0)).estimates["capacity"]
    assert shuffled.value == pytest.approx(capacity.value, rel=1e-3)
    assert shuffled.upper - shuffled.lower > 0.8 * (capacity.upper - capacity.lower)
    repeated = jt.fit(pd.concat([rows] * 10).sample(frac=1, random_state=0))
    assert capacity.lower < values(repeated)["capacity"] < capacity.upper


def test_a_table_that_was_read_fits_as_its_file_did(data):
    of_flow = jt.read(data.table.assign(truck_share_of="flow"))
    assert jt.fit(of_flow.table).estimates == jt.fit(of_flow).estimates


def test_a_share_that_is_all_or_nothing_has_its_spread_at_a_bound(data):
    fit = jt.fit(data.assign(truck_share=np.arange(len(data)) % 10 // 9 * 1.0))
    assert "at a bound" in fit.estimates["share_spread"].flags


def test_the_log_density_has_the_right_gradient_and_its_peak_is_near_the_fit(fit, data):
    posterior = fit.posterior(data)
    z, both = posterior.position, jax.jit(jax.value_and_grad(posterior.log_density))
    assert float(posterior.parameters(z)["gamma"]) == pytest.approx(values(fit)["gamma"])
    slope = both(z)[1]
    assert slope @ posterior.covariance @ slope < len(z)  # No further than a sample is.
    for step in 1e-6 * np.random.default_rng(0).normal(size=(3, len(z))):
        rise = both(z + step)[0] - both(z - step)[0]
        assert float(slope @ step) == pytest.approx(float(rise) / 2, rel=1e-3)


def test_the_intervals_hold_a_road_of_the_model_itself():
    fit = jt.fit(mixed_road(3000, noise=3.0, memory=0.7))
    held = [fit.estimates[x].lower <= truth <= fit.estimates[x].upper for x, truth in TRUTH.items()]
    assert sum(held) >= len(held) - 1


def test_two_kinds_of_mean_speed_agree_on_a_road_of_single_vehicles():
    vehicles, truth = newell_roads.simulated_road(np.random.default_rng(0), days=2, lanes=1)
    fits = [jt.fit(newell_roads.detected(vehicles, x, 120)) for x in ("arithmetic", "harmonic")]
    waves = [fit.estimates["wave_speed"] for fit in fits]
    assert max(x.lower for x in waves) < min(x.upper for x in waves)
    assert [x.value for x in waves] == pytest.approx([truth["wave_speed"]] * 2, rel=0.3)
    assert [values(fit)["capacity"] for fit in fits] == pytest.approx(
        [truth["capacity"]] * 2, rel=0.12
    )


@pytest.mark.parametrize("file", ["mndot/station_sample.xml", "roads/prague.csv"])
def test_the_capacity_does_not_belong_to_the_lattice(real_data, file):
    rows = jt.read(real_data / file)
    each = [jt.fit(rows, classes=x).estimates["capacity"] for x in [(3, 2), (4, 3), (6, 5)]]
    assert max(x.lower for x in each) < min(x.upper for x in each)


def test_pragues_nights_give_a_usual_road_that_is_flagged(real_data):
    rows = jt.read(real_data / "roads/prague.csv")
    fit = jt.fit(rows.filter(~rows.table.time.dt.hour.between(6, 18)))
    assert not fit.saw_congestion
    assert 1500 < values(fit)["capacity"] < 2400 and 14 < values(fit)["wave_speed"] < 21


def test_the_draws_keep_to_the_rows_in_queues_too(real_data):
    fit = jt.fit(real_data / "roads/i405.csv")
    density = np.linspace(25, 42, 6)  # Where its queues' rows are thick.

    def flow(model, mixture):
        return jt.equilibrium(model, density[:, None] * mixture[None]).flux

    ratios = jax.vmap(flow)(*fit.draws(192)) / flow(fit.model, fit.mixture())[None]
    # The detector's 4% and the rounded peak allow about a tenth either way.
    assert np.quantile(abs(ratios - 1), 0.95) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_queues_of_one_speed_give_no_second_peak(seed):
    # At one speed, flow grows with density, and no row is denser to say that it falls again.
    fit = jt.fit(bottleneck(10, seed))
    assert fit.saw_congestion
    assert values(fit)["critical_density"] < 30  # The queues are at 37.


def test_a_fit_of_totals_in_our_own_columns_warns_of_its_capacity(data):
    totals = data.table.filter(["density_veh_km", "speed_km_h"]) * [2.5, 1]
    (warning,) = (x for x in jt.fit(totals).warnings if x.kind == "input")
    assert warning.concerns_capacity and "lanes=N" in warning
