import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.calibration.roads import SMALL_FIT, SMALL_TRUTH, mixed_road, values, with_road_shares


def test_a_whole_fit_in_float32():
    rows = with_road_shares()
    with jax.enable_x64(False):
        fit = jt.fit(rows, **SMALL_FIT)
        assert fit.model.alpha.dtype == np.float32
    assert {name: values(fit)[name] for name in SMALL_TRUTH} == pytest.approx(SMALL_TRUTH, rel=0.01)


def test_the_default_fit_and_its_intervals_are_those_of_float64():
    rows, names = mixed_road(1500, noise=4.0), ["capacity", "wave_speed", "free_speed", "alpha"]
    with jax.enable_x64(False):
        single = jt.fit(rows).table().loc[names]
    double = jt.fit(rows).table().loc[names]
    np.testing.assert_allclose(single["value"], double["value"], rtol=0.01)
    np.testing.assert_allclose(single[["lower", "upper"]], double[["lower", "upper"]], rtol=0.05)
