"""`fit --by station`: its folder is true whenever and however a run ends."""

import shutil

import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from jaxtraffic.output import Results
from jaxtraffic.stations import task
from jaxtraffic.stations.folder import model_path
from tests.calibration.roads import mixed_road, values
from tests.stations.runs import (
    GOOD,
    assert_expected_models,
    command,
    expected_fits,
    finish,
    rows,
    start_hanging_command,
    times_written,
)


@pytest.fixture(scope="module")
def finished_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "out"
    assert main(command(folder)) == 0
    return folder


@pytest.fixture
def out(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "out")


def test_a_run_keeps_others_out_and_resumes_once_killed(tmp_path, capsys):
    arguments = command(out := tmp_path / "out")
    process = start_hanging_command(arguments, out)
    try:
        assert main([*arguments, "--fix", "gamma=0.7"]) == 2
        assert "Another run is writing" in capsys.readouterr().err
    finally:
        process.kill()
        finish(process)
    assert not (out / "summary.csv").exists()
    written = times_written(out)

    assert main(arguments) == 0
    assert "'S2' failed" in capsys.readouterr().err
    assert times_written(out).items() > written.items()
    assert_expected_models(out)
    summary = pd.read_csv(out / "summary.csv", index_col="station")
    assert summary.loc["S2", "status"] == "failed"
    assert summary["capacity"].dropna().index.tolist() == GOOD
    assert summary["breakdown_left_out"].dropna().index.tolist() == GOOD  # The rows have no times.
    assert (out / "overview.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in out.glob("[!.]*")} == {"stations", "summary.csv", "overview.png"}


def test_the_summary_has_the_range_of_each_figure_of_the_road(finished_run):
    summary = pd.read_csv(finished_run / "summary.csv", index_col="station")
    for figure in ("capacity", "critical_density", "free_speed", "jam_density", "wave_speed"):
        estimate = expected_fits()["S1"].estimates[figure]
        written = summary.loc["S1", [f"{figure}_lower", figure, f"{figure}_upper"]].tolist()
        assert written == pytest.approx([estimate.lower, estimate.value, estimate.upper], 1e-5)
        assert written[0] < written[1] < written[2]


def test_the_summary_says_what_the_prior_set(tmp_path, capsys):
    light = mixed_road(2000).query("density_veh_km < 10")
    table = pd.concat([mixed_road(600).assign(station="A"), light.assign(station="B")])
    table.to_csv(file := tmp_path / "two.csv", index=False)
    assert main(["fit", str(file), "--by", "station", "--out", str(tmp_path / "out")]) == 0
    summary = pd.read_csv(tmp_path / "out/summary.csv")
    assert summary["saw_congestion"].tolist() == [True, False]
    assert (summary["capacity_prior_share"] > 0.5).tolist() == [False, True]
    assert "capacity is set by the prior at 1 of them" in capsys.readouterr().out


def test_a_stopped_rerun_with_other_flags_leaves_nothing_of_the_first_run(out, monkeypatch):
    earlier, write = (out / "summary.csv").read_bytes(), Results.write

    def stop_after_a_model(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Results, "write", stop_after_a_model)
        assert main([*command(out), "--fix", "gamma=0.7"]) == 130
    [model] = (path for path in out.rglob("[!.]*") if path.is_file())
    assert values(jt.load(model))["gamma"] == 0.7
    assert main(command(out)) == 0
    assert (out / "summary.csv").read_bytes() == earlier


def test_another_files_stations_replace_the_first_files(out):
    (mine := out / "stations/S3/notes.txt").write_text("mine")
    kept = times_written(out)[out / "stations/S1/model.json"]
    other = rows().query("station in ('S0', 'S1')").replace({"station": {"S0": "NEW"}})
    assert main(command(out, other)) == 0
    assert pd.read_csv(out / "summary.csv")["station"].tolist() == ["NEW", "S1"]
    assert {path.parent.name for path in times_written(out)} == {"NEW", "S1"}
    assert {path.name for path in out.glob("stations/*")} == {"NEW", "S1", "S3"}
    assert times_written(out)[out / "stations/S1/model.json"] == kept
    assert mine.read_text() == "mine"


def test_a_rerun_in_which_every_station_fails_leaves_the_folder_alone(out, capsys):
    written = times_written(out)
    assert main(command(out, rows().groupby("station").head(5))) == 1
    assert "No station could be fitted" in capsys.readouterr().err
    assert times_written(out) == written


def test_a_wrong_option_leaves_the_folder_alone(out):
    assert main([*command(out), "--fix", "colour=1"]) == 2
    assert (out / "summary.csv").exists()


def test_another_interval_fits_again_though_the_rows_are_the_same(out):
    written = times_written(out)
    assert main([*command(out), "--interval", "60"]) == 0
    assert not times_written(out).items() & written.items()


def test_another_version_of_the_package_fits_again(out, monkeypatch):
    written = times_written(out)
    monkeypatch.setattr(task, "VERSION", "99.0")
    assert main(command(out)) == 0
    assert times_written(out).keys() == written.keys()
    assert not times_written(out).items() & written.items()


def test_station_names_never_leave_the_folder_or_collide(tmp_path):
    paths = [
        tmp_path / model_path(x) for x in ("../up", "a/b", "a_b", "A_B", "..", "", "NUL", "é" * 300)
    ]
    assert all(path.resolve().parent.parent == tmp_path / "stations" for path in paths)
    assert len({str(path).lower() for path in paths}) == len(paths)
