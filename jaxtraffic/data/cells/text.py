"""One type for columns of text, whichever version of pandas is installed."""

from __future__ import annotations

import numpy as np
import pandas as pd

try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # "str" from pandas 3 on
except TypeError:
    TEXT = pd.StringDtype("pyarrow_numpy")


def full_match(cells: pd.Series, pattern: str) -> pd.Series:
    """Whether each cell matches as a whole. Older pandas says NaN for a missing one."""
    return cells.str.fullmatch(f"(?:{pattern})", na=False).astype(bool)


def is_text(column: pd.Series) -> bool:
    return bool(column.dtype == TEXT)
