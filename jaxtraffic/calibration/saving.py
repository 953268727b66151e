"""Opening a saved model."""

from __future__ import annotations

import json
import os
from pathlib import Path

from jaxtraffic.calibration.model_file import FORMAT, FORMAT_VERSION, fields_of
from jaxtraffic.calibration.result import Fit, headline
from jaxtraffic.errors import InputError

_LARGEST_FILE = 2**24
_ADVICE = "Give the model.json that `jaxtraffic fit` wrote."


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a model.json of this or any earlier release. No code in or beside it is run.

    Args:
        path: The file, or the folder that holds it.

    Example:
        >>> fit.save("model.json")
        >>> jt.load("model.json").estimates == fit.estimates
        True
    """
    file = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
    try:
        with file.open("rb") as stream:
            return from_json(stream.read(_LARGEST_FILE), str(file))
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. {_ADVICE}") from None


def from_json(text: str | bytes, name: str) -> Fit:
    """`name` says in an error where the text came from."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not JSON, or is cut short. {_ADVICE}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is not a jaxtraffic model. {_ADVICE}")
    if (version := document.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{name} has format version {version!r}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade jaxtraffic."
        )
    try:
        fit = Fit(*fields_of(document))
        _ = fit.model, headline(fit)  # Whatever else is wrong shows now, not in the middle of use.
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{name} is damaged: {cause}. Restore it, or fit again.") from None
    return fit
