"""What becomes of one station, and how that travels between machines."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxtraffic.calibration.fit import fit_road
from jaxtraffic.calibration.fit_mean import Progress, not_converged
from jaxtraffic.calibration.model_file import to_json
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import from_json
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError, SolveError

Outcome = Fit | InputError | SolveError

_ERRORS: dict[str, type[InputError | SolveError]] = {
    "InputError": InputError,
    "SolveError": SolveError,
}


def outcome_of(data: Observations, settings: Settings, progress: Progress) -> Outcome:
    try:
        return fit_road(data, settings, progress)
    except (InputError, SolveError) as error:
        return error.with_traceback(None)  # Its frames hold the fit's arrays.
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
        return not_converged()  # Or one odd station would end this run, and each that resumes it.


def as_text(outcome: Outcome) -> str:
    """Text and not a pickle, so that nothing from the network is run."""
    if isinstance(outcome, Fit):
        return f"Fit {to_json(outcome)}"
    return f"{'InputError' if isinstance(outcome, InputError) else 'SolveError'} {outcome}"


def from_text(text: str, settings: Settings) -> Outcome:
    """`settings` bring back a user's own law, of which the text has only a table."""
    kind, _, content = text.partition(" ")
    if kind in _ERRORS:
        return _ERRORS[kind](content)
    fit = from_json(content, "Another process's model")
    return replace(fit, _internals=replace(fit._internals, settings=settings))
