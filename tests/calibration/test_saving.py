import json
from pathlib import Path

import pandas as pd
import pytest

import jaxtraffic as jt

FIXTURES = Path(__file__).parent / "fixtures"
VERSION_1 = FIXTURES / "model-v1.json"


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_version_opens_whole_and_predicts_as_it_did(version, tmp_path):
    file = FIXTURES / f"model-v{version}.json"
    saved = json.loads(file.read_text())
    jt.load(file).save(tmp_path / "model.json")
    again, fit = json.loads((tmp_path / "model.json").read_text()), jt.load(tmp_path)
    assert again["format_version"] == 4
    for name, estimate in saved["estimates"].items():
        assert estimate.items() <= again["estimates"][name].items()
    assert all(again[key] == saved[key] for key in ("scores", "warnings", "source"))
    expected = pd.read_csv(FIXTURES / f"model-v{version}-predictions.csv")
    predicted = fit.predict(expected.filter(["density_veh_km", "truck_share", "station", "wet"]))
    columns = expected.filter(regex="speed|flow").columns
    pd.testing.assert_frame_equal(predicted[columns], expected[columns], rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_model_gets_draws_that_span_its_saved_interval(version):
    fit = jt.load(FIXTURES / f"model-v{version}.json")
    capacity = fit.estimates["capacity"]
    ends = fit.samples()["capacity"].quantile([0.05, 0.95]).tolist()
    assert ends == pytest.approx([capacity.lower, capacity.upper], rel=0.005)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d["draws"].pop("alpha"), "lacks 'alpha'"),
        (lambda d: d["draws"]["gamma"].pop(), "one length"),
        (lambda d: d["stations"]["A"].update(factors=[0]), r"stations.*factors"),
        (lambda d: d["conditions"].clear(), "conditions"),
        (lambda d: d["unbent"].pop("gamma"), "lacks 'gamma'"),
        (lambda d: d["priors"][0].update(role="king"), "role"),
        (lambda d: d["settings"].update(colour="red"), "colour"),
    ],
)
def test_a_damaged_joint_fit_is_refused(tmp_path, damage, message):
    document = json.loads((FIXTURES / "model-v4.json").read_text())
    damage(document)
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(jt.InputError, match=message):
        jt.load(tmp_path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(format_version=99), "Upgrade"),
        (lambda d: d.pop("format"), "not a jaxtraffic model"),
        (lambda d: d["estimates"].pop("gamma"), "lacks 'gamma'"),
        (lambda d: d["estimates"]["alpha"].update(value=1.5), "alpha is 1.5"),
        (lambda d: d["estimates"]["alpha"].update(value=float("nan")), "alpha is nan"),
        (lambda d: d["estimates"]["speed_2"].update(value=500), "increase"),
        (lambda d: d["posterior"].update(covariance=[]), "covariance"),
        (lambda d: d.update(scores=[]), "damaged"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, damage, message):
    document = json.loads(VERSION_1.read_text())
    damage(document)
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(jt.InputError, match=message):
        jt.load(tmp_path)


def test_a_failed_write_leaves_the_old_model(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jt.load(VERSION_1).save(tmp_path / "model.json")
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("model.json", "old")]
