"""The pieces behind an interval, against values that are known in closed form."""

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxtraffic.calibration.covariance import long_run_covariance, student_factor
from jaxtraffic.calibration.figures import TabulatedDiagram, figures_of
from jaxtraffic.calibration.mean_speed import CAR, JAM_DENSITY, MEAN, POINTS, ROAD_SHARE, TRUCK


def test_long_run_variance_of_an_autoregression():
    """The sum of n terms of x' = ρx + ε has a variance of n / (1 − ρ)²."""
    series = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(100, 10_000)))
    assert np.diag(long_run_covariance(series)).mean() == pytest.approx(40_000, rel=0.08)


def test_few_rows_get_student_s_interval():
    """100 rows have 5 degrees of freedom, and the tables give 2.015 for them."""
    assert student_factor(100) == pytest.approx((2.015 / 1.645) ** 2, rel=1e-3)


def test_figures_of_a_triangular_diagram():
    """A tenth of trucks takes the capacity from 2,200 to 2,000, so each counts as two cars."""
    jam = np.array([[120.0], [132.0]])
    density = jam * np.linspace(1e-6, 1, POINTS)
    states = np.zeros((2, POINTS, 5))
    states[..., [MEAN, CAR, TRUCK]] = np.minimum(100, 20 * (jam / density - 1))[..., None]
    states[..., JAM_DENSITY], states[0, :, ROAD_SHARE] = jam, 0.1
    assert figures_of(TabulatedDiagram(density, states)) == pytest.approx(
        {
            "capacity": 2000,
            "critical_density": 20,
            "free_speed": 100,
            "jam_density": 120,
            "wave_speed": 20,
            "truck_share_of_flow": 0.1,
            "truck_equivalent": 2,
        },
        rel=0.01,
    )
