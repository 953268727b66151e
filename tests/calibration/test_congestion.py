import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration.figures import saw_congestion
from jaxtraffic.calibration.options import Options
from jaxtraffic.calibration.rows import rows_of


def rows_with(density, speed):
    return rows_of(
        pd.DataFrame({"density_veh_km": density, "speed_km_h": speed}), ["car"], Options()
    )


def congested(density, flow):
    """Whether a road is so, that has these rows beside 2,000 free ones of up to 1,800 veh/h."""
    free = np.linspace(1, 18, 2000)
    rows = rows_with(np.r_[free, density], np.r_[np.full(2000, 100), flow / density])
    return saw_congestion(rows, 18.0, 100.0)


def test_a_branch_that_starts_near_capacity_is_congestion_however_deep_it_goes():
    density = np.linspace(25, 130, 200)
    assert congested(density, 1500 * (130 - density) / 105)
    assert not congested(density[:4], np.full(4, 1500))


def test_a_loop_that_sticks_on_at_any_hour_is_not():
    rng = np.random.default_rng(0)
    flow_at_any_hour = 100 + 1700 * np.sin(rng.uniform(0, np.pi, 400)) ** 2
    assert not congested(rng.uniform(25, 130, 400), flow_at_any_hour)


def test_the_papers_abrupt_drop_in_flow_is_congestion():
    curve = jt.diagram(jt.Model.paper(), [0.9, 0.1])
    density, speed = np.asarray(curve.density), np.asarray(curve.speed)
    assert saw_congestion(rows_with(density, speed), density[np.argmax(density * speed)], speed[0])


def test_th_610_tells_daily_queues_from_free_flow_and_from_a_faulty_loop(real_data):
    data = jt.read(real_data / "mndot/th610_2019.csv.gz", station=["S965", "S966", "S1961"])
    seen = {"S965": False, "S966": False, "S1961": True}
    alone, joint = dict(jt.fit_stations(data)), jt.fit(data)
    assert {name: fit.saw_congestion for name, fit in alone.items()} == seen
    assert joint.stations["saw_congestion"].to_dict() == seen
    assert "S966" in "".join(joint.warnings)
    assert "S966" not in "".join(alone["S1961"].warnings)


def test_a_few_queued_rows_outweigh_the_priors_beside_many_noisy_nights(real_data):
    data = jt.read(real_data / "mndot/th610_2019.csv.gz", station="S1961")
    assert jt.fit(data).estimates["capacity"].value < data.table["flow_veh_h"].max()


@pytest.mark.parametrize("file", ["mndot/station_sample.xml", "roads/sp280.csv"])
def test_real_roads_with_few_or_deep_queues_are_congested(real_data, file):
    assert "no congestion seen" not in jt.fit(real_data / file).estimates["capacity"].flags
