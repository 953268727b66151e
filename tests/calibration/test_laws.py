import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from experiments.calibration.synthetic import model_of, simulated_rows
from jaxtraffic.calibration.laws import WarpedLaw
from jaxtraffic.cli.main import main
from tests.calibration.roads import TRUTH, values


class Threshold(eqx.Module):
    """Drivers stop speeding up around one occupancy."""

    middle: float
    log_width: float

    def __call__(self, s, alpha, gamma):
        return alpha * jax.nn.sigmoid((self.middle - s) / jnp.exp(self.log_width)), (1 - alpha) * s


KNOWN = model_of(TRUTH, law=Threshold(0.3, -2.0))
HELD = {name: TRUTH[name] for name in ("gamma", "speed_2")}


@pytest.fixture(scope="module")
def road():
    return simulated_rows(KNOWN, TRUTH, 2000, np.random.default_rng(0), noise=1.0, fullest=0.8)


@pytest.fixture(scope="module")
def own(road):
    return jt.fit(road, law=Threshold(0.4, -1.5), fix=HELD)


def test_a_known_law_is_recovered_with_intervals(own):
    for name, truth in {"law_middle": 0.3, "law_log_width": -2.0, "alpha": 0.8}.items():
        estimate = own.estimates[name]
        assert estimate.lower < truth < estimate.upper
        assert estimate.value == pytest.approx(truth, rel=0.15)
    assert float(own.model.law.middle) == values(own)["law_middle"]


def test_its_file_needs_none_of_its_code(own, road, tmp_path, capsys):
    own.save(tmp_path / "model.json")
    assert "Threshold" not in (tmp_path / "model.json").read_text()
    saved = jt.load(tmp_path)
    assert saved.estimates == own.estimates
    pd.testing.assert_frame_equal(saved.predict(road), own.predict(road), atol=0.02, rtol=1e-4)
    saved.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(own.to_json())
    assert main(["diagram", str(tmp_path), "--out", str(tmp_path)]) == 0
    capacity = pd.read_csv(tmp_path / "capacity.csv")["flow_veh_h"][0]
    assert capacity == pytest.approx(values(own)["capacity"], rel=1e-3)


def test_its_file_draws_the_same_models(road, tmp_path):
    # The threshold trades exactly with the lengths, over more ground than a parabola covers.
    own = jt.fit(road, law=Threshold(0.4, -1.5), fix=HELD | {"car_length": 6.0})
    own.save(tmp_path / "model.json")
    before, after = (x.samples()["capacity"] for x in (own, jt.load(tmp_path)))
    assert (after - before).std() < 0.1 * before.std()


def test_a_law_that_release_0_3_saved_predicts_as_it_did(tmp_path):
    fixtures = Path(__file__).parent / "fixtures"
    expected = pd.read_csv(fixtures / "model-v3-own-law-predictions.csv")
    jt.load(fixtures / "model-v3-own-law.json").save(tmp_path / "model.json")
    predicted = jt.load(tmp_path).predict(expected[["density_veh_km", "truck_share"]])
    columns = expected.filter(regex="speed|flow").columns
    pd.testing.assert_frame_equal(predicted[columns], expected[columns], rtol=1e-3, atol=0.02)


@pytest.mark.parametrize("heights", [[[1.5, 0], [0, 0]], [[1, 0]], [[1], [0]]])
def test_a_damaged_table_is_refused(own, tmp_path, heights):
    document = json.loads(own.to_json())
    document["own_model"]["tables"]["law"] = {"heights": heights}
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(jt.InputError, match="damaged"):
        jt.load(tmp_path)


def test_a_law_that_is_no_probability_is_refused_with_the_occupancy(road):
    with pytest.raises(jt.InputError, match="occupancy"):
        jt.fit(road, law=lambda s, alpha, gamma: (0.6 - s, 0 * s))
    with pytest.raises(jt.InputError, match="law must be"):
        jt.fit(road, law="best")
    with pytest.raises(jt.InputError, match="Only the kinetic"):
        jt.fit(road, law="learned", curve="s3")


def test_the_warp_is_the_papers_law_at_the_priors_centre_and_otherwise_monotone():
    s = np.linspace(0, 1, 301)
    flat, bent = (
        jax.vmap(WarpedLaw(x), (0, None, None))(s, 0.8, 0.6)
        for x in (jnp.zeros(8), jnp.array([1, -2, 2, 0, -1, 1, -2, 1.0]))
    )
    np.testing.assert_allclose(flat, [0.8 * (1 - s**0.6), 0.2 * s], atol=1e-12)
    assert (np.diff(bent[0]) < 0).all()
    np.testing.assert_allclose(np.array(bent)[:, [0, -1]], [[0.8, 0], [0, 0.2]], atol=1e-12)


def test_the_learned_law_follows_another_law_more_closely_than_the_papers(road, tmp_path):
    road.to_csv(tmp_path / "road.csv", index=False)
    assert main(["fit", str(tmp_path / "road.csv"), "--out", str(tmp_path)]) == 0
    assert "<h2>The law</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    new = simulated_rows(KNOWN, TRUTH, 2000, np.random.default_rng(1), noise=0.0, fullest=0.8)
    scores = jt.load(tmp_path).score(new)
    assert scores["rmse"] < min(0.5, scores["rmse_gamma_law"])


def test_what_is_fixed_for_a_law_of_ones_own_does_not_handicap_the_papers(road):
    both = jt.compare(road, law=Threshold(0.4, -1.5), fix={"gamma": 3.0}, models=["kinetic"])
    alone = jt.compare(road, models=["kinetic"])
    assert both.index.tolist() == ["Kinetic (4, 3), own law", "Kinetic (4, 3)"]
    assert both.loc["Kinetic (4, 3)", "rmse"] == alone.loc["Kinetic (4, 3)", "rmse"]
