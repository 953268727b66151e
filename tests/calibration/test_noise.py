import numpy as np
import pytest
from scipy import stats

from jaxtraffic.calibration.noise import SIMPLE, Noise, log_density


@pytest.mark.parametrize("tail", [1.1, 2.0, 7.3, 1000.0])
def test_simple_noise_is_students_t(tail):
    speeds = np.linspace(20, 120, 11)
    ours = log_density(SIMPLE, {"noise_tail": tail}, Noise(80.0, 3.0), speeds)
    assert np.asarray(ours) == pytest.approx(stats.t.logpdf(speeds, tail, 80, 3), abs=1e-10)
