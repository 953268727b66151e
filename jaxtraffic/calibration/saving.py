"""Opening a saved model. model_file.py says what the file holds."""

from __future__ import annotations

import os
from typing import Any

from jaxtraffic.calibration.model_file import MODEL_FILE, fields_of
from jaxtraffic.calibration.result import Fit, headline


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


def from_json(text: str | bytes, origin: str) -> Fit:
    """`origin` says in an error where the text came from."""
    return MODEL_FILE.from_text(text, origin, _fit_of)


def _fit_of(document: dict[str, Any]) -> Fit:
    fit = Fit(*fields_of(document))
    _ = fit.model, headline(fit)  # Whatever else is wrong shows now, not in the middle of use.
    return fit
