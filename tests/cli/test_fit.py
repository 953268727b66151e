import io
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import COMMANDS, main


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder)]) == 0
    return folder


def test_the_demo_writes_a_model_a_plot_and_a_self_contained_report(demo):
    assert not jt.load(demo).warnings
    assert jt.load(demo).scores["coverage"] == pytest.approx(0.9, abs=0.04)
    assert (demo / "fit.png").read_bytes().startswith(b"\x89PNG")
    page = (demo / "report.html").read_text(encoding="utf-8")
    assert "simulated" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 4


def test_fit_takes_flags_and_reports_what_was_dropped(demo, tmp_path, capsys):
    rows = pd.read_csv(demo / "simulated_bottleneck.csv").drop(columns="flow_veh_h")
    rows.loc[:6, "speed_km_h"] = -1
    rows.to_csv(tmp_path / "road.csv", index=False)
    flags = [
        "--fix",
        "alpha=0.8",
        "--bound",
        "car_length=5,9",
        "--prior",
        "gamma=0.6,0.2",
        "--starts",
        "2",
    ]
    assert main(["fit", str(tmp_path / "road.csv"), "--out", str(tmp_path / "out"), *flags]) == 0
    printed = capsys.readouterr().out
    assert re.match(r"Capacity .*\nTrust .*\ncapacity .*\nalpha +0.8 +fixed", printed, re.DOTALL)
    assert re.search(r"Rows dropped because\n.* 7\n", printed)
    assert 5 <= jt.load(tmp_path / "out").estimates["car_length"].value <= 9


def test_predict_writes_a_row_for_each_row(demo, tmp_path, capsys):
    text = "station,density_veh_km,truck_share\n=1+1,60,0\nB,,0.1\nC,60,0.4\nD,60,\n"
    (tmp_path / "rows.csv").write_text(text)
    assert main(["predict", str(demo / "model.json"), str(tmp_path / "rows.csv")]) == 0
    rows = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert rows["station"].tolist() == ["'=1+1", "B", "C", "D"]
    assert rows["speed_mean"].isna().tolist() == [False, True, False, False]
    assert rows["speed_mean"][0] > rows["speed_mean"][3] > rows["speed_mean"][2]
    assert (rows.filter(like="speed_q").dropna().diff(axis=1).iloc[:, 1:] > 0).all(axis=None)


def test_stations_are_fitted_together_and_each_can_be_drawn_and_predicted(demo, tmp_path, capsys):
    rows = pd.read_csv(demo / "simulated_bottleneck.csv")[["density_veh_km", "speed_km_h"]]
    slow = rows.assign(station="SB", speed_km_h=0.7 * rows["speed_km_h"])
    pd.concat([rows.assign(station="NB"), slow]).to_csv(file := tmp_path / "two.csv", index=False)
    assert main(["fit", str(file), "--out", str(out := tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    assert "2 were fitted together" in printed
    capacity = {x: float(re.search(rf"\n{x} +1,200 +(\d+)", printed)[1]) for x in ("NB", "SB")}
    assert capacity["SB"] / capacity["NB"] == pytest.approx(0.7, 0.03)

    assert main(["diagram", str(out), "--station", "SB", "--out", str(tmp_path / "SB")]) == 0
    assert "This is for station SB." in capsys.readouterr().out
    drawn = pd.read_csv(tmp_path / "SB/capacity.csv")["flow_veh_h"][0]
    assert drawn == pytest.approx(capacity["SB"], 0.01)

    file.write_text("station,density_veh_km\nNB,20\nSB,20\nEB,20\n")
    assert main(["predict", str(out), str(file)]) == 0
    printed, notes = capsys.readouterr()
    north, south, typical = pd.read_csv(io.StringIO(printed))["speed_mean"]
    assert north > typical > south
    assert "1 of the rows name no station" in notes


def test_stations_with_a_row_each_are_called_pooled(demo, tmp_path, capsys):
    rows = pd.read_csv(demo / "simulated_bottleneck.csv")[["density_veh_km", "speed_km_h"]]
    rows.rename_axis("station").to_csv(file := tmp_path / "many.csv")
    assert main(["fit", str(file), "--out", str(tmp_path / "out")]) == 0
    assert "1,200 were pooled" in capsys.readouterr().out


def test_a_conditions_effect_gets_a_row_in_percent(demo, tmp_path, capsys):
    rows = pd.read_csv(demo / "simulated_bottleneck.csv")[["density_veh_km", "speed_km_h"]]
    dark = rows.assign(dark="yes", speed_km_h=0.9 * rows["speed_km_h"])
    pd.concat([rows.assign(dark="no"), dark]).to_csv(file := tmp_path / "road.csv", index=False)
    flags = ["--vary", "speeds=dark", "--classes", "3", "--law", "gamma"]
    assert main(["fit", str(file), "--out", str(tmp_path / "out"), *flags]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"\nConditions .*dark = no", "\n" + printed)
    effect = re.search(r"speeds\[dark\] +(\S+) % .*Against dark = no", printed)
    assert float(effect[1]) == pytest.approx(-10, abs=1)


def test_compare_scores_other_lattices(demo, capsys):
    flags = ["--models", "greenshields", "--lattice", "2", "--lattice", "3,2"]
    file = str(demo / "simulated_bottleneck.csv")
    assert main(["compare", file, "--objective", "least-squares", *flags]) == 0
    printed = capsys.readouterr().out
    assert all(
        re.search(rf"By RMSE, Kinetic \({x}\) is number . of 3", printed) for x in ("2", "3, 2")
    )


def test_users_text_stays_text(demo):
    fit, markup = jt.load(demo), "<script>alert(1)</script>"
    source = fit.source | {"files": [markup], "notes": [markup], "dropped": {markup: 1}}
    fit = replace(fit, source=source, warnings=(markup,))
    for page in (jt.html_report(fit, demo / "simulated_bottleneck.csv"), fit._repr_html_()):
        assert "<script" not in page
        assert "&lt;script&gt;" in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit absent.csv --out out", "absent.csv"),
        ("fit flow.csv --out out", "flow only"),
        ("fit road.csv --out road.csv", "is a file"),
        ("fit road.csv --out out --fix alpha=2", "between 0 and 1"),
        ("fit road.csv --out out --starts 100000000", "from 1 to 100"),
        ("fit road.csv --out out --vary alpha=wet", "'wet', which these rows lack"),
        ("compare road.csv --models 6,5", "give --lattice"),
        ("diagram --station NB", "joint fit"),
        ("fit road.csv --out out --by station", "no station column"),
        ("fit road.csv --out out --scheduler s.json", "goes with --by"),
        ("compare road.csv --models s4", "no curve"),
        ("predict road.csv road.csv", "not JSON"),
    ],
)
def test_bad_input_is_a_message_and_writes_nothing(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("flow.csv").write_text("flow_veh_h\n100\n200\n")
    Path("road.csv").write_text(
        "density_veh_km,speed_km_h\n" + "".join(f"{k},{100 - k}\n" for k in range(1, 60))
    )
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["flow.csv", "road.csv"]


def test_no_help_loads_jax_or_pandas():
    program = f"""
import sys
from jaxtraffic.cli.main import build_parser
for command in {[None, *COMMANDS]}:
    build_parser(command).format_help()
print(sorted({{"jax", "pandas", "matplotlib"}} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
