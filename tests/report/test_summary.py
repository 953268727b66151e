import html
import re
from dataclasses import replace
from pathlib import Path

import pytest

import jaxtraffic as jt
from experiments.calibration.simulated_bottleneck import bottleneck
from jaxtraffic.calibration.breakdowns import IN_ANOTHER_QUEUE
from jaxtraffic.calibration.diagnosis import NO_CONGESTION, FitWarning
from jaxtraffic.report.breakdown_plot import plot_breakdowns
from jaxtraffic.report.summary import summary
from jaxtraffic.report.wording import grouped, us_cell

VERSION_1 = Path(__file__).parents[1] / "calibration/fixtures/model-v1.json"


@pytest.fixture(scope="module")
def rows():
    return jt.read(bottleneck(10, seed=0))


@pytest.fixture(scope="module")
def road(rows):
    return jt.fit(rows)


def changed(fit, **changes):
    estimates = {name: replace(fit.estimates[name], **x) for name, x in changes.items()}
    return replace(fit, estimates=fit.estimates | estimates)


def test_the_report_opens_with_the_summary_and_has_miles_only_for_us_data(road, rows):
    metric, us = (
        re.sub(r"base64,[^\"]*", "", jt.html_report(road, replace(rows, units=units)))
        for units in ("metric", "us")
    )
    topics = ["Capacity", "Breakdown", "Queues", "Trucks", "Trust"]
    assert re.findall("<dt>(.*?)</dt>", metric) == topics
    order = "</dl>.*breakdown_flow.*chance of a breakdown against flow.*alpha"
    assert re.search(order, metric, re.DOTALL)
    assert [("mph" in page, "veh/mi" in page) for page in (metric, us)] == [(0, 0), (1, 1)]


def test_us_units():
    assert us_cell(jt.Estimate(96.56, 88.51, 104.61, "km/h")) == "60 mph (55 to 65)"
    assert us_cell(jt.Estimate(100, 90, 110, "veh/km/lane")) == "161 veh/mi/lane (145 to 177)"
    assert us_cell(jt.Estimate(2000, 1900, 2100, "veh/h/lane")) == ""


def test_trucks_that_nobody_counted_are_called_assumed_and_cost_what_the_manual_says(road):
    fit = changed(road, truck_share_of_flow={"value": 0.25}, truck_equivalent={"value": 2.0})
    assert re.search("assumed to be 25% of the flow.* costs 20%", dict(summary(fit))["Trucks"])


def test_the_summary_passes_on_every_doubt(road):
    fit = changed(
        replace(road, warnings=(FitWarning("No congestion seen", "no congestion"),)),
        capacity={"flags": (NO_CONGESTION,)},
        discharge_flow={"flags": (IN_ANOTHER_QUEUE,)},
    )
    lines = dict(summary(fit))
    assert "only a guess" in lines["Capacity"]
    assert "bottleneck further on" in lines["Location"]
    assert "Read the warning" in lines["Trust"]
    assert len(lines) == 6


def test_the_plotted_band_meets_the_breakdown_flows_interval(road):
    flow = road.estimates["breakdown_flow"]
    band = plot_breakdowns(road).axes[0].collections[0].get_paths()[0]
    probes = [0.998 * flow.lower, 1.002 * flow.lower, 0.998 * flow.upper, 1.002 * flow.upper]
    assert [band.contains_point((x, 15)) for x in probes] == [False, True, True, False]


def test_a_learned_laws_parameters_are_set_apart(road):
    inner = road._internals
    settings = replace(inner.settings, law="learned")
    parameters = tuple(settings.family.parameters())
    fit = replace(
        road,
        estimates={p.name: road.estimates["alpha"] for p in parameters},
        _internals=replace(inner, settings=settings, parameters=parameters),
    )
    assert {"alpha", "gamma", "warp_1", "warp_8"} <= set(grouped(fit).learned_law)
    assert {"alpha", "gamma"} <= set(grouped(road).model)


def test_a_version_1_model_reports_every_estimate_and_warning(rows):
    fit = jt.load(VERSION_1)
    page = jt.html_report(fit, rows)
    assert all(f">{name}</td>" in page for name in fit.estimates)
    assert all(warning[:25] in html.unescape(page) for warning in fit.warnings)
    assert "Fit again" in dict(summary(fit))["Breakdown"]
