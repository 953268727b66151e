"""Several fits side by side, as a table for a paper."""

from collections.abc import Mapping
from string import ascii_lowercase

import pandas as pd

from jaxtraffic.calibration.diagnosis import Estimate
from jaxtraffic.calibration.parameters import MEASURED
from jaxtraffic.calibration.result import Fit
from jaxtraffic.errors import InputError
from jaxtraffic.report.wording import cautions, grouped, in_percent, rounded

_SYMBOLS = {"α": r"\alpha", "γ": r"\gamma", "η": r"\eta", "κ": r"\kappa", "\\": r"\backslash"}
_LATEX = str.maketrans(
    {x: f"\\{x}" for x in "&%$#_{}"}
    | {x: f"\\{x}{{}}" for x in "~^"}
    | {x: f"${_SYMBOLS.get(x, x)}$" for x in [*_SYMBOLS, *"<>|"]}
)


def fit_table(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A column for each fit, of its values and 90% intervals, without the noise's and the bends'.

    Every cell and label is LaTeX, so `.to_latex()` compiles as it is, with the package booktabs. A
    letter marks each figure that is set by the prior or otherwise in doubt, and the last rows are
    the key. `Fit.table` has the plain numbers.

    Args:
        fits: Each from `fit`, `load` or `Fit.at`, by the heading of its column.

    Example:
        >>> jt.fit_table({"Road": fit}).index[0]
        'capacity (veh/h/lane)'
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise InputError('fit_table takes a dict of fits by name, such as {"A5": fit}.')
    cells: dict[str, dict[str, str]] = {}
    letters: dict[str, str] = {}
    groups = {heading: grouped(fit) for heading, fit in fits.items()}
    for kind in ("road", "model", "effect", "spread"):
        for heading, name in ((x, name) for x in fits for name in groups[x][kind]):
            estimate = in_percent(fits[heading].estimates[name])
            label = name.replace("_", " ") + f" ({estimate.unit})" * bool(estimate.unit)
            label = {"alpha": "α", "gamma": "γ"}.get(name, label)
            cells.setdefault(label, {})[heading] = _cell(estimate, letters)
    cells["speed RMSE (km/h)"] = {x: f"{fit.scores['rmse']:.2f}" for x, fit in fits.items()}
    cells["rows"] = {x: f"{fit.source['rows']:,}" for x, fit in fits.items()}
    table = pd.DataFrame(list(cells.values()), list(cells), list(fits))
    table.index = table.index.str.translate(_LATEX)
    key = [f"$^{letter}$ {flag}" for flag, letter in letters.items()]
    table = table.reindex([*table.index, *key]).fillna("")
    return table.rename(columns=lambda heading: str(heading).translate(_LATEX))


def _cell(estimate: Estimate, letters: dict[str, str]) -> str:
    """A caution that is new to `letters` is given the next."""
    value, interval = (x.replace("-", "$-$") for x in rounded(estimate))
    flags = [flag for flag in cautions(estimate) if flag != MEASURED]
    marks = ",".join(letters.setdefault(flag, ascii_lowercase[len(letters)]) for flag in flags)
    return value + f" ({interval})" * bool(interval) + f"$^{{{marks}}}$" * bool(marks)
