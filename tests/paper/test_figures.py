import re
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

PANELS = {2: 6, 3: 3, 4: 4, 5: 2, 6: 5, 7: 2, 8: 2, 9: 4, 10: 2, 11: 1}


def test_one_command_covers_every_figure(script):
    assert list(script("all_figures").FIGURES) == list(PANELS)


def test_every_experiment_but_the_benchmarks_uses_public_names_only(script):
    experiments = Path(script("paper_setup").__file__).parents[1]
    for path in set(experiments.glob("*/*.py")) - set(experiments.glob("benchmarks/*.py")):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"(from|import) jaxtraffic[. ](?!as jt)", source), path
        assert set(re.findall(r"\bjt\.(\w+)", source)) <= set(jt.__all__), path


@pytest.mark.parametrize("number", PANELS)
def test_a_figure_has_its_panels_and_numbers(script, number):
    figure, table = script(f"figure_{number}").draw(Namespace(method="auto", seed=0))
    assert len(figure.axes) == PANELS[number]
    assert all(axes.lines and axes.get_xlabel() for axes in figure.axes)
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)


def test_a_script_writes_its_files_and_names_its_device(script, tmp_path, monkeypatch, capsys):
    setup = script("paper_setup")
    monkeypatch.setattr("sys.argv", ["figure_11.py", "--out", str(tmp_path)])
    setup.make("figure_11", script("figure_11").draw, setup.parse_flags(None))
    assert "Device: " in capsys.readouterr().out
    assert (tmp_path / "figure_11.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figure_11.pdf").read_bytes().startswith(b"%PDF")
    table = pd.read_csv(tmp_path / "figure_11.csv")
    free_flow = 100 * table["car_density_veh_km"] + 50 * table["truck_density_veh_km"]
    expected = free_flow * (1 - table["occupied_fraction"])
    np.testing.assert_allclose(table["flow_veh_h"], expected, atol=1e-4)


def test_diffrax_gives_the_same_diagram(script, monkeypatch, capsys):
    setup = script("paper_setup")
    # The critical point itself would take all of the integrator's steps.
    monkeypatch.setattr(setup, "OCCUPANCIES", np.linspace(0, 1, 20))
    model = setup.cars_and_trucks(4, 3)
    fast, integrated = (setup.random_mixtures(model, 0, method) for method in ("auto", "ode"))
    pd.testing.assert_frame_equal(fast, integrated, rtol=0, atol=1e-7)
    assert "0 of 60 points did not converge" in capsys.readouterr().out
