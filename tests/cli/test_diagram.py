from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from tests.kinetic.builders import quick_compiles  # noqa: F401
from tests.kinetic.oracle import table_one

FILES = {"diagram.png", "diagram.pdf", "diagram.csv", "capacity.csv"}


def run(folder, *flags):
    assert main(["diagram", "--out", str(folder), *map(str, flags)]) == 0
    assert {path.name for path in folder.glob("[!.]*")} == FILES
    return pd.read_csv(folder / "diagram.csv"), pd.read_csv(folder / "capacity.csv")


def test_the_default_sweeps_the_papers_mixtures(tmp_path, capsys):
    table, peaks = run(tmp_path)
    assert (tmp_path / "diagram.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "diagram.pdf").read_bytes().startswith(b"%PDF")
    assert list(peaks["mixture"])[::2] == ["car 100%", "car 50%, truck 50%", "truck 100%"]
    np.testing.assert_allclose(peaks["flow_veh_h"][::4], [12_500, 50 * 500 / 12])
    np.testing.assert_allclose(peaks["density_veh_km"], 500 / np.linspace(4, 12, 5))
    np.testing.assert_allclose(
        table.groupby("mixture", sort=False)["flow_veh_h"].max(), peaks["flow_veh_h"]
    )
    assert capsys.readouterr().out.splitlines()[1].split() == [
        "car",
        "100%",
        "12500.0",
        "125.0",
        "100.0",
    ]


def test_flags_set_the_model_and_the_mixtures(tmp_path):
    given = [word for trucks in range(1, 6) for word in ("--shares", f"1,{trucks}")]
    vehicles = ["--vehicle", "car:4:3", "--vehicle", "truck:12:2"]
    options = ["--alpha", 0.8, "--gamma", 0.7, "--by", "space", "--against", "occupancy"]
    table, _ = run(tmp_path, *given, *vehicles, *options, "--random", 5)
    dense = table_one(0.8, 0.7)
    for _, row in table.iloc[[70, 500, 1300, 1900]].iterrows():
        fluxes = (
            dense.equilibrium([row.car_density_veh_km, row.truck_density_veh_km]) @ dense.speeds
        )
        np.testing.assert_allclose([row.car_flow_veh_h, row.truck_flow_veh_h], fluxes, rtol=1e-7)
    second = table[table["mixture"] == "car 33.33%, truck 66.67%"]
    assert len(second) == 202
    np.testing.assert_allclose(second.truck_occupied_fraction, second.occupied_fraction * 2 / 3)
    assert (table["mixture"] == "random").sum() == 5 * 201


def test_one_population_with_a_name_that_stays_text(tmp_path):
    table, peaks = run(tmp_path, "--speeds", "0,90", "--vehicle", r"=$\bad$:5:2", "--points", 11)
    assert list(peaks["mixture"]) == [r"'=$\bad$ 100%"]
    density = np.linspace(0, 200, 11)
    np.testing.assert_allclose(table["flow_veh_h"], 90 * np.minimum(density, 200 - density))


def test_a_saved_model_is_drawn_at_its_typical_mixture_with_its_doubts(tmp_path, capsys):
    fit = jt.load(Path(__file__).parents[1] / "calibration/fixtures/model-v3.json")
    vague = {"car_length": replace(fit.estimates["car_length"], prior_share=0.8)}
    replace(fit, estimates=fit.estimates | vague).save(tmp_path / "model.json")
    _, peaks = run(tmp_path / "out", tmp_path / "model.json", "--by", "space")
    assert peaks["flow_veh_h"][0] == pytest.approx(fit.estimates["capacity"].value, 1e-3)
    printed = capsys.readouterr().out
    assert "Set by the prior, more than by the data: car_length." in printed
    assert f"Warning: {fit.warnings[0]}" in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--alpha 1.5", "alpha must lie between 0 and 1"),
        ("--gamma nan", "gamma must be positive"),
        ("--speeds 0,80,50", "start at 0 and increase"),
        ("--speeds 0", "two or more"),
        ("--speeds fast", "not numbers"),
        ("--vehicle car:4", "truck:12:2"),
        ("--vehicle car:4:9", "only 3 speeds"),
        ("--vehicle a:4:3 --vehicle a:9:2", "same name"),
        ("--vehicle car:4:3 --sweep 3", "one population"),
        ("--shares 1", "one number for each of car, truck"),
        ("--shares 2,-1", "not negative"),
        ("--shares 0,0", "positive share"),
        ("--shares 1,1 --sweep 3", "not allowed with"),
        ("--points 1", "whole number from 2"),
        ("--points 100000 --random 1000", "Lower --points"),
        ("missing.json", "missing.json: No such file"),
        ("missing.json --alpha 0.9", "already sets the model"),
    ],
)
def test_bad_input_is_a_clear_error_and_writes_nothing(tmp_path, capsys, flags, message):
    try:
        status = main(["diagram", "--out", str(tmp_path / "out"), *flags.split()])
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
