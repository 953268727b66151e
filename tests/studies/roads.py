"""A road of known capacity, which stands in for a slow fit."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxtraffic as jt


def mixture(share):
    share = np.asarray(0.1 if share is None else share)
    return np.stack([1 - share, share], axis=-1)


@pytest.fixture
def fitted(monkeypatch):
    """Greenshields' parabola, with 2,000 cars an hour in a lane. Any model.json opens as this."""
    model = jt.BenzoniColombo([12.5, 25.0], [100.0, 100.0], ["car", "truck"])
    fit = SimpleNamespace(model=model, mixture=mixture, warnings=(), estimates={})
    fit.saw_congestion = fit.trucks_assumed = True
    monkeypatch.setattr("jaxtraffic.studies.study.load", lambda path: fit)
    monkeypatch.setattr("jaxtraffic.report.study_report._model", lambda study: "A stand-in.")
    return fit


@pytest.fixture
def triangular(fitted):
    """One population, at 100 km/h up to 2,000 veh/h a lane, for which queues have a closed form."""
    fitted.model = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
    fitted.mixture = lambda share: np.ones(1)
    return fitted
