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
    assert jt.load(demo).scores["coverage"] == pytest.approx(0.9, abs=0.04)
    assert (demo / "fit.png").read_bytes().startswith(b"\x89PNG")
    page = (demo / "report.html").read_text(encoding="utf-8")
    assert "simulated" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3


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
    assert "Rows dropped: 7" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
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
