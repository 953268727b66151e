import html
import re
from dataclasses import replace
from pathlib import Path

import pytest

import jaxtraffic as jt
from experiments.calibration.simulated_bottleneck import bottleneck
from jaxtraffic.calibration.breakdowns import IN_ANOTHER_QUEUE
from jaxtraffic.calibration.diagnosis import NO_CONGESTION, FitWarning
from jaxtraffic.report.blocks import as_text
from jaxtraffic.report.breakdown_plot import plot_breakdowns
from jaxtraffic.report.fit_report import fit_blocks
from jaxtraffic.report.summary import summary
from jaxtraffic.report.us_units import us_cell
from jaxtraffic.report.wording import grouped

FIXTURES = Path(__file__).parents[1] / "calibration/fixtures"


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


def test_a_figure_that_is_mostly_its_prior_says_so_whatever_its_flags(road):
    def lines(share):
        each = {"prior_share": share, "flags": ()}
        return dict(summary(changed(road, capacity=each, wave_speed=each, truck_length=each)))

    for topic in ("Capacity", "Queues"):
        assert ["set by the prior" in lines(share)[topic] for share in (0.4, 0.6)] == [False, True]


def test_a_lopsided_interval_is_given_by_both_ends(road):
    fit = changed(
        replace(road, warnings=()), capacity={"value": 2000, "lower": 1920, "upper": 2220}
    )
    assert "1,920 to 2,220 (-4% to +11%)" in dict(summary(fit))["Trust"]


def test_the_report_shows_both_laws_and_each_priors_share(road, rows):
    text = as_text(fit_blocks(road, rows)[0])
    assert f"unbent, the RMSE is {road.scores['rmse_gamma_law']:.2f} km/h" in text
    assert re.search(rf"\ngamma .* {road.estimates['gamma'].prior_share:.0%}", text)
    assert "belong to this lattice" in text
    assert "timed between" not in text


def test_a_timed_wave_speed_says_so(road, monkeypatch):
    monkeypatch.setattr(jt.Fit, "timed_wave_speed", 15.2)
    assert "timed between stations at 15 km/h" in dict(summary(road))["Queues"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_model_reports_every_estimate_and_warning_and_nothing_that_it_lacks(rows, version):
    fit = jt.load(FIXTURES / f"model-v{version}.json")
    page = html.unescape(jt.html_report(fit, rows))
    assert all(f">{name}</td>" in page for name in fit.estimates)
    assert all(warning in page for warning in fit.warnings)
    assert not re.search("then bent|unbent|[Pp]rior share|timed between|Stations", page)
    # Version 2's law was learned along with α and γ, which are then not the paper's.
    assert ("alpha" in grouped(fit)["bend"]) == (version == 2)
    assert ("Fit again" in page) == (version == 1)
    assert len(jt.fit_table({"old": fit})) > 10
