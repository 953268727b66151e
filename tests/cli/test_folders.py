"""A command never replaces or deletes a file that it did not write."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from jaxtraffic.output import require_own_download, results_in

ROOT = Path(__file__).parents[2]
MODEL = ROOT / "tests/calibration/fixtures/model-v3.json"
SAMPLE = ROOT / "jaxtraffic/samples/simulated_bottleneck.csv"
SCENARIO = ROOT / "examples/tutorial.toml"
# Excerpts of each file in the folders that release 0.3's commands wrote.
OLD_FOLDERS = json.loads((ROOT / "tests/cli/fixtures/folders-0.3.json").read_bytes())


def run(*words):
    return main([str(word) for word in words])


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def visible(folder):
    return {name for name in contents(folder) if not name.startswith(".")}


def assert_refused(capsys, path, *words):
    before = contents(path.parent)
    assert run(*words, "--out", path.parent) == 2
    assert capsys.readouterr().err.startswith(f"jaxtraffic: error: {path} ")  # No progress first.
    assert contents(path.parent) == before


def write(folder, command, files, inputs=()):
    with results_in(folder, command, list(files), inputs) as out:
        out.write(files)


def test_a_batch_does_not_replace_its_input(tmp_path, capsys):
    rows = Path(shutil.copy(ROOT / "examples/simulated_corridor.csv", tmp_path / "summary.csv"))
    assert_refused(capsys, rows, "fit", rows, "--by", "station")


def test_a_study_does_not_replace_its_counts(tmp_path, capsys):
    counts = Path(shutil.copy(ROOT / "examples/weekday_counts.csv", tmp_path / "queue.csv"))
    text = (ROOT / "examples/day_of_works.toml").read_text(encoding="utf-8")
    (tmp_path / "works.toml").write_text(text.replace("weekday_counts", "queue"), encoding="utf-8")
    assert_refused(capsys, counts, "simulate", MODEL, tmp_path / "works.toml")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("simulated_bottleneck.csv", ["demo"]),
        ("model.json", ["fit", SAMPLE]),
        ("comparison.png", ["compare", SAMPLE]),
        ("capacity.csv", ["diagram"]),
        ("corridor.json", ["replay", SAMPLE]),
        ("start_times.csv", ["simulate", MODEL, SCENARIO, "--start-times"]),
    ],
)
def test_each_command_refuses_a_users_file(tmp_path, capsys, name, words):
    (tmp_path / name).write_text("mine")
    assert_refused(capsys, tmp_path / name, *words)


def test_a_fit_runs_again_spares_a_users_model_and_keeps_its_report_from_a_study(tmp_path, capsys):
    mine = Path(shutil.copy(MODEL, tmp_path / "model-learned.json"))
    assert [run("fit", SAMPLE, "--out", tmp_path) for _ in range(2)] == [0, 0]
    assert mine.read_bytes() == MODEL.read_bytes()
    capsys.readouterr()
    assert_refused(capsys, tmp_path / "report.html", "simulate", tmp_path / "model.json", SCENARIO)


def test_a_study_spares_a_users_start_times(tmp_path):
    (tmp_path / "start_times.csv").write_text("mine")
    assert run("simulate", MODEL, SCENARIO, "--draws", 0, "--out", tmp_path) == 0
    assert (tmp_path / "start_times.csv").read_text() == "mine"


def test_a_run_removes_its_commands_last_files_but_not_an_input_an_edit_or_anothers(tmp_path):
    write(tmp_path, "a", dict.fromkeys(["again", "old", "sub/old", "input", "edited"], "1"))
    write(tmp_path, "b", {"other": "1"})
    (tmp_path / "edited").write_text("2")
    for name, why in {"edited": "has changed", "other": "did not write", "input": "input,"}.items():
        with pytest.raises(jt.InputError, match=why):
            write(tmp_path, "a", {name: "3"}, [tmp_path / "input"])
    write(tmp_path, "a", {"again": "3"}, [tmp_path / "input"])
    assert visible(tmp_path) == {"again", "input", "edited", "other"}
    assert not (tmp_path / "sub").exists()


def test_a_file_that_appears_during_the_run_is_not_replaced(tmp_path):
    with pytest.raises(jt.InputError), results_in(tmp_path, "a", ["late"]) as out:
        (tmp_path / "late").write_text("mine")
        out.write({"late": "1"})
    assert contents(tmp_path) == {"late": b"mine"}


def test_a_damaged_record_deletes_nothing_outside_its_folder(tmp_path):
    write(tmp_path / "out", "a", {"x": "1"})
    (tmp_path / "x").write_text("1")
    record = tmp_path / "out/.jaxtraffic-files"
    line = record.read_text()
    elsewhere = [line.replace('"x"', json.dumps(x)) for x in ("../x", str(tmp_path / "x"))]
    record.write_text("".join([line, *elsewhere, '["a", "cut']))
    write(tmp_path / "out", "a", {"y": "1"})
    assert visible(tmp_path) >= {"x", "out/y"}
    assert not (tmp_path / "out/x").exists()


@pytest.mark.parametrize("kind", OLD_FOLDERS)
def test_a_folder_of_release_0_3_is_its_own_commands_and_no_others(tmp_path, kind):
    for name, text in OLD_FOLDERS[kind].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    mine = {"model-learned.json", "start_times.csv"} - set(OLD_FOLDERS[kind])
    for name in mine:
        shutil.copy(MODEL, tmp_path / name)
    names = dict.fromkeys(OLD_FOLDERS[kind], "new")
    with pytest.raises(jt.InputError):
        write(tmp_path, "replay" if kind == "simulate" else "simulate", names)
    write(tmp_path, "fit --by station" if kind == "stations" else kind, {"new": ""})
    assert visible(tmp_path) == {"new", *mine}


def test_fetch_replaces_only_a_download(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "week.zip", "w") as archive:
        archive.writestr("metro_config.xml", "")
        archive.writestr("20240506/1.counts.json", "")
    require_own_download(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "")
    (tmp_path / "notes.txt").write_text("mine")
    for name in ("week.zip", "notes.txt"):
        with pytest.raises(jt.InputError, match=name):
            require_own_download(tmp_path / name)
