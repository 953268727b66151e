import numpy as np
import pytest

import jaxtraffic as jt

CAR = [jt.Vehicle("car", 5.0, 3)]


@pytest.mark.parametrize("kappa", [None, 0.3])
def test_drivers_keep_the_same_speed_at_a_longer_gap(kappa):
    usual = jt.Model([0, 50, 100], CAR, 0.8, 0.7, kappa=kappa)
    wary = jt.Model([0, 50, 100], CAR, 0.8, 0.7, kappa=kappa, headway=1.5)
    gaps = np.array([[0.0], [3.0], [20.0], [200.0]])
    np.testing.assert_allclose(
        jt.equilibrium(wary, 1000 / (5 + 1.5 * gaps)).speed,
        jt.equilibrium(usual, 1000 / (5 + gaps)).speed,
        atol=1e-8,
    )


def test_a_headway_is_positive():
    with pytest.raises(jt.InputError, match="headway must be positive"):
        jt.Model([0, 50, 100], CAR, headway=0.0)
