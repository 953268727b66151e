import json
from pathlib import Path

from jaxtraffic.cli.main import main

TOTALS = "station,total flow (veh/h),speed (km/h)\n\x1b[2Ja,6000,100\nb,5000,-1\n"


def test_counts_rows_and_says_what_a_fit_still_needs(tmp_path, capsys):
    (path := tmp_path / "totals.csv").write_text(TOTALS)
    assert main(["inspect", str(path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["rows"], summary["rows_read"], summary["ranges"]) == (1, 2, {})
    assert "--lanes" in summary["needs"][0]


def test_text(tmp_path, capsys):
    (path := tmp_path / "totals.csv").write_text(TOTALS)
    assert main(["inspect", str(path), "--lanes", "4"]) == 0
    out = capsys.readouterr().out
    assert "dropped 1: negative value" in out
    assert "1500" in out
    assert "\x1b" not in out
    assert out.endswith("Ready to fit.\n")


def test_a_missing_file(tmp_path, capsys):
    assert main(["inspect", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err


def test_the_m1_file_without_lanes(real_data, capsys):
    assert main(["inspect", str(real_data / "webtris/m1_2014.csv"), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["rows"] == 30_331
    assert "--lanes" in summary["needs"][0]


def test_both_commands_show_the_last_check(capsys):
    path = Path(__file__).parents[1] / "data/faults/flow_is_5min_total.csv"
    for command in ("inspect", "convert"):
        status = main([command, str(path), "--units", "us", "--lanes", "1"])
        assert status == (0 if command == "inspect" else 2)
        assert "--units flow=count" in "".join(capsys.readouterr())
