"""Opening a saved model. model_file.py says what the file holds."""

from __future__ import annotations

import os
from typing import Any

import msgspec

from jaxtraffic.calibration.diagnosis import FitWarning
from jaxtraffic.calibration.migrations import migrated
from jaxtraffic.calibration.model_file import MODEL_FILE, Record, fitted_of, require_whole
from jaxtraffic.calibration.result import Fit


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a model.json of this or any earlier release. No code in or beside it is run.

    Args:
        path: The file, or the folder that holds it.

    Example:
        >>> fit.save("model.json")
        >>> jt.load("model.json").estimates == fit.estimates
        True
    """
    return MODEL_FILE.load(path, _fit_of)


def _fit_of(document: dict[str, Any]) -> Fit:
    record = msgspec.convert(migrated(document), Record)
    require_whole(record)
    warnings = map(FitWarning, record.warnings, record.warning_kinds)
    fit = Fit(record.estimates, record.scores, tuple(warnings), record.source, fitted_of(record))
    _ = fit.headline  # Whatever else is wrong shows now, not in the middle of use.
    return fit
