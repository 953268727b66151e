"""The split that `jt.compare` makes, for experiments that need the fits themselves."""

import numpy as np

import jaxtraffic as jt


def split(data: jt.Observations, block: int) -> tuple[jt.Observations, jt.Observations]:
    """The rows to fit, and every third `block` of rows, which is held out."""
    held = np.arange(len(data)) // block % 3 == 2
    return data.filter(~held), data.filter(held)
