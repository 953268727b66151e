"""`plot_fit` and `fit_table`."""

import shutil
import subprocess
from dataclasses import replace
from importlib.resources import files

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxtraffic as jt
from jaxtraffic.report.law_plot import plot_law
from jaxtraffic.report.overview import plot_stations
from jaxtraffic.report.style import render

ODD = r"_$\bad{$ 5% & #1 <γ>~^"


@pytest.fixture(scope="module")
def rows():
    return jt.read(files("jaxtraffic") / "samples/simulated_bottleneck.csv")


@pytest.fixture(scope="module")
def road(rows):
    return jt.fit(rows)


@pytest.fixture(scope="module")
def two(rows):
    table = rows.table[["density_veh_km", "speed_km_h", "truck_share"]]
    slow = table[:800].assign(station=ODD, speed_km_h=0.7 * table["speed_km_h"])
    both = pd.concat([table.assign(station="NB"), slow])
    return jt.fit(both), both


def lines(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.lines}


def test_the_picture_has_the_papers_law_itself_and_ends_at_the_jam(road, rows):
    beyond = rows.table[["density_veh_km", "speed_km_h"]].copy()
    beyond.loc[0] = 200, 2
    axes, jam = jt.plot_fit(road, beyond).axes[1], road.estimates["jam_density"].value
    density, speed = lines(axes)["The paper's law, unbent"]
    expected = road.predict(pd.DataFrame({"density_veh_km": density[1:]}), unbent=True)
    np.testing.assert_allclose(speed[1:], expected["speed_mean"], atol=0.01)
    assert np.abs(speed - lines(axes)["Fitted mean"][1]).max() > 1
    ends = [band.get_paths()[0].vertices[:, 0].max() for band in axes.collections]
    assert [density[-1], *ends] == pytest.approx([jam] * 3)
    assert axes.get_xlim()[1] > 200


def test_the_law_plot_has_the_papers_formula_and_the_draws(road, rows):
    law, region = plot_law(road, rows, region=True).axes
    alpha, gamma, jam = (road.estimates[x].value for x in ("alpha", "gamma", "jam_density"))
    density, up = lines(law)["The paper's law, unbent"]
    np.testing.assert_allclose(up, alpha * (1 - (density / jam) ** gamma), atol=1e-9)
    inner = lines(region)["Draws: the 90% region"][1]
    assert len(inner) / len(road.samples()) == pytest.approx(0.9, abs=0.01)
    assert set(inner) < set(road.samples()["gamma"])


def test_a_joint_fit_shows_each_station_and_a_stations_fit_only_its_rows(two):
    fit, both = two
    figure = jt.plot_fit(fit, both)
    assert figure.legends[0].get_title().get_text() == "Fit for the typical station"
    peak = np.nanmax(lines(figure.axes[0])[f"Station {ODD}"][1])
    assert peak == pytest.approx(fit.stations.loc[ODD, "capacity"], 0.03)
    own = jt.plot_fit(fit.at(station=ODD), both)
    assert own.axes[0].lines[-1].get_xdata().size == 800
    assert render(figure) and render(own)
    assert "&lt;γ&gt;" in jt.html_report(fit, both)
    assert "Stations" not in jt.html_report(fit.at(station=ODD), both)


@pytest.mark.parametrize("count", [1, 2])
def test_the_users_axes_keep_their_style(two, count):
    fit, both = two
    with mpl.rc_context({"font.family": "serif", "lines.linewidth": 3}):
        before, figure = dict(mpl.rcParams.copy()), Figure()
        given = figure.subplots(count)
        figure.axes[0].set_prop_cycle(color=["red", "navy"])
        assert jt.plot_fit(fit.at(station=ODD), both, ax=given) is figure
        assert dict(mpl.rcParams.copy()) == before
        figure.draw_without_rendering()
    mean, unbent = figure.axes[0].lines[:2]
    assert (mean.get_color(), unbent.get_color(), mean.get_linewidth()) == ("red", "navy", 3)
    assert figure.axes[0].yaxis.label.get_family() == ["serif"]
    assert (len(figure.axes), figure.legends) == (count, [])
    with pytest.raises(jt.InputError, match="or a pair"):
        jt.plot_fit(fit, both, ax=figure)


def test_a_picture_of_a_thousand_stations_names_some_and_marks_the_guesses(two):
    table = two[0].stations.sample(1000, replace=True, random_state=0)
    figure = plot_stations(table.assign(saw_congestion=np.arange(1000) >= 100))
    assert len(figure.axes[0].get_yticks()) == 40
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [900, 100]


@pytest.fixture(scope="module")
def table(road, two):
    known = {"car_length": jt.Estimate(7.512, 6.234, 9.161, "m", prior_share=0.8)}
    return jt.fit_table({ODD: replace(road, estimates=road.estimates | known), "Two": two[0]})


def test_the_table_of_fits_marks_the_priors_figures_and_leaves_out_the_noise(table):
    letter = next(x[2] for x in table.index if x.endswith("set by the prior"))
    assert table.loc["car length (m)"].iloc[0] == f"7.5 (6.2 to 9.2)$^{{{letter}}}$"
    assert (table.loc[r"station speed sd (\%)"] == "").tolist() == [True, False]
    assert not table.index.str.contains("noise|warp").any()
    with pytest.raises(jt.InputError, match="dict of fits"):
        jt.fit_table([table])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with booktabs")
def test_the_table_of_fits_compiles(table, tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + table.to_latex() + r"\end{document}", "utf-8")
    subprocess.run(["pdflatex", "-interaction=batchmode", "t.tex"], cwd=tmp_path, check=True)
