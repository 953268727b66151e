"""What every stage asks of a table of samples, done so that it stays quick on millions of rows."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

KEPT = "+"  # before the name of a column of the user's own, which then clashes with none of ours
ENOUGH_ROWS = 20_000  # to judge a table by
_BLOCK_ROWS = 2**16


def mask_of(rows: np.ndarray, size: int) -> np.ndarray:
    """A mask of `size` that is true at the indices `rows`."""
    chosen = np.zeros(size, bool)
    chosen[rows] = True
    return chosen


def kept_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name.startswith(KEPT)]


def time_kind(table: pd.DataFrame) -> str | None:
    """NumPy's "M" for dates and times, "f" for seconds, and None for mere labels or no time."""
    return kind if "time" in table and (kind := table["time"].dtype.kind) in "Mf" else None


def group_codes(table: pd.DataFrame, *columns: str) -> np.ndarray:
    """Number the distinct combinations of those `columns` that exist, in first-seen order."""
    present = [column for column in columns if column in table]
    if not present:
        return np.zeros(len(table), np.int64)
    if len(present) == 1:
        return pd.factorize(table[present[0]], use_na_sentinel=False)[0]
    return table.groupby(present, sort=False, dropna=False, observed=True).ngroup().to_numpy()


def turns(table: pd.DataFrame) -> pd.Series:
    """Number a detector's rows of one time, as the hour that repeats in autumn has two."""
    return table.groupby(group_codes(table, "station", "lane", "class", "time")).cumcount()


def blockwise(compute: Callable[[slice], np.ndarray], size: int, dtype: DTypeLike) -> np.ndarray:
    """`compute` for all of `size` rows. In blocks, its intermediate arrays stay in the cache."""
    result = np.empty(max(size, 0), dtype)
    for start in range(0, size, _BLOCK_ROWS):
        block = slice(start, min(start + _BLOCK_ROWS, size))
        result[block] = compute(block)
    return result


def between_neighbours(
    values: np.ndarray, order: np.ndarray, compare: Callable[..., np.ndarray], dtype: DTypeLike
) -> np.ndarray:
    """`compare(next, this)` for each of `values` but the last, taken in `order`."""

    def compute(block: slice) -> np.ndarray:
        ordered = values[order[block.start : block.stop + 1]]
        return compare(ordered[1:], ordered[:-1])

    return blockwise(compute, len(order) - 1, dtype)


def subsample(table: pd.DataFrame, size: int = ENOUGH_ROWS) -> pd.DataFrame:
    """Enough rows to judge by. Random ones, since every nth might all be of one station."""
    return table if len(table) <= size else table.take(_drawn(len(table), size))


@lru_cache(maxsize=4)
def _drawn(rows: int, size: int) -> np.ndarray:
    """One at random of each of `size` equal stretches of the rows."""
    edges = np.arange(size + 1) * rows // size
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])
