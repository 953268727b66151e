"""How a fit says what its figures are worth: an interval, flags, and warnings of a known kind."""

from __future__ import annotations

from dataclasses import dataclass

LEVEL, NORMAL_QUANTILE = 0.9, 1.6448536269514722
"""Of every interval, and half of a normal one in standard deviations."""
FIXED, AT_BOUND, BY_PRIOR = "fixed", "at a bound", "set by the prior"
CONFOUNDED, NO_CONGESTION, EXTRAPOLATED = "confounded with ", "no congestion seen", "extrapolated"

_ABOUT_CAPACITY = ("input", "poor fit", "capacity bias", "queue bias", "no congestion")


@dataclass(frozen=True)
class Estimate:
    """A value, its 90% interval, and the reasons, if any, not to read it as a measurement.

    Attributes:
        value, lower, upper: The figure, and the ends of its interval.
        unit: Theirs. It is empty for a pure number.
        flags: "assumed": nobody counted the trucks. "set by the prior": `prior_share` is over a
            half. "at a bound": the data would go further. "confounded with ...": the
            two are correlated beyond 0.9. "no congestion seen": too few rows are dense and slow.
            "extrapolated": it lies far outside what was seen. "measured" or "fixed": it was not
            fitted. A breakdown flow may also be "in another bottleneck's queue", or have its
            "stations pooled".
        prior_share: How much of its precision is the priors', from 0 to 1: its variance, over the
            variance that they alone would leave it. None where there is no prior.

    Example:
        >>> capacity = jt.Estimate(2000.0, 1950.0, 2060.0, "veh/h/lane")
        >>> capacity.upper - capacity.lower
        110.0
    """

    value: float
    lower: float
    upper: float
    unit: str
    flags: tuple[str, ...] = ()
    prior_share: float | None = None


class FitWarning(str):
    """A sentence, with a `kind` by which a program can know it whatever its wording."""

    kind: str

    def __new__(cls, text: str, kind: str = "other") -> FitWarning:
        warning = super().__new__(cls, text)
        warning.kind = kind
        return warning

    @property
    def concerns_capacity(self) -> bool:
        """Whether it casts doubt on the capacity or the queued branch, and so on any queue."""
        return self.kind in _ABOUT_CAPACITY
