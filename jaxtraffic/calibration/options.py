"""The options of a fit, each declared once. `fit`'s signature and help, and the flags, are these.

It imports no numerical library, so that `--help` is quick.
"""

# ruff: noqa: RUF009
# `_option` only calls `field`.
from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from jaxtraffic.errors import InputError

LIKELIHOOD, LEAST_SQUARES = "likelihood", "least-squares"
KINETIC, BENZONI_COLOMBO = "kinetic", "benzoni-colombo"
AUTO, BALANCED, EQUAL, BY_DENSITY = "auto", "balanced", "equal", "density"
GAMMA, LEARNED, OWN = "gamma", "learned", "own"
FLEXIBLE, SIMPLE, GAUSSIAN = "flexible", "simple", "gaussian"
MOST_STARTS = 100


def _option(default: Any, text: str, **flag: Any) -> Any:
    """`flag` is for cli/options.py. With `flag=None`, it is an option of Python alone."""
    metadata = {"help": text, **flag}
    if isinstance(default, bool):
        metadata["action"] = "store_false" if default else "store_true"
    if default == {}:
        return field(default_factory=dict, metadata=metadata | {"action": "append"})
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `fit`. None stands for an option's default."""

    objective: str = _option(
        LIKELIHOOD,
        "A mean curve and a band about it, or plain least squares of the paper's law on speed.",
        choices=(LIKELIHOOD, LEAST_SQUARES),
    )
    law: Any = _option(
        AUTO,
        "The paper's law bent to the road (learned, the default), or unbent (gamma). In Python, "
        "also your own (s, alpha, gamma) -> (P, Q), whose floats are fitted if it is a module.",
        choices=(LEARNED, GAMMA),
    )
    model: Any = _option(
        None,
        "Any Model, as the start and the centre of the priors. It is fitted as given: unbent, and "
        "with no prior on the road's figures.",
        flag=None,
    )
    curve: str = _option(
        KINETIC, 'A classical curve (see ClassicalDiagram) or "benzoni-colombo".', flag=None
    )
    classes: Sequence[int] = _option(
        (4, 3),
        "Each population's number of speed classes, the cars' first. One population is 4.",
        metavar="N,N",
    )
    vary: Mapping[str, Any] = _option(
        {},
        "Let a parameter follow a column, or several: alpha=wet. Text or yes and no gives levels, "
        "and a number gives a slope.",
        metavar="NAME=COLUMN",
    )
    fix: Any = _option(
        {},
        "Fix a parameter: alpha=1. In Python, a list of names keeps them as the model has them.",
        metavar="NAME=VALUE",
    )
    bounds: Mapping[str, Any] = _option(
        {},
        "Bound a parameter: car_length=5,9. Lengths are in metres, and speeds in km/h.",
        flag="--bound",
        metavar="NAME=LOW,HIGH",
    )
    priors: Mapping[str, Any] = _option(
        {},
        "Set a parameter's normal prior: truck_share=0.1,0.03.",
        flag="--prior",
        metavar="NAME=MEAN,SD",
    )
    weights: str = _option(
        AUTO,
        "Fit speed alone (equal, the default), speed and flow alike (balanced), or each 5 veh/km "
        "bin equally (density).",
        choices=(EQUAL, BALANCED, BY_DENSITY),
    )
    noise: str = _option(
        FLEXIBLE, "The band's noise. Simple leaves more to the mixture.", choices=(FLEXIBLE, SIMPLE)
    )
    use_share: bool = _option(
        True,
        "Use the truck shares that the data have, or with the flag, do not.",
        flag="--ignore-share",
    )
    use_class_speeds: bool = _option(
        True,
        "Use the cars' and trucks' own speeds that the data have, or with the flag, do not.",
        flag="--ignore-class-speeds",
    )
    fit_share: bool = _option(False, "Where nobody counted the trucks, fit them to the scatter.")
    fit_speed_sd: bool = _option(False, "Fit the spread of vehicles' speeds, as well as the mean.")
    starts: int = _option(4, f"From how many points to search, up to {MOST_STARTS}.", metavar="N")
    seed: int = _option(0, "For the starting points and the draws.", metavar="N")

    def __post_init__(self) -> None:
        for option in fields(Options):
            given, mapping = getattr(self, option.name), option.default_factory is dict
            choices = option.metadata.get("choices")
            if given is None:
                object.__setattr__(self, option.name, {} if mapping else option.default)
            elif option.name == "fix" and isinstance(given, str | list | tuple | set):
                object.__setattr__(self, "fix", [given] if isinstance(given, str) else list(given))
            elif mapping and not isinstance(given, Mapping):
                raise InputError(f"{option.name} must be a dict whose keys are parameters' names.")
            elif option.name == "law" and (callable(given) or given == OWN):
                continue
            elif choices and given not in (*choices, option.default):
                raise InputError(f"{option.name} must be {' or '.join(choices)}, not {given!r}.")
        for name, least, most in (("starts", 1, MOST_STARTS), ("seed", 0, 2**63 - 1)):
            if not (
                isinstance(given := getattr(self, name), Integral) and least <= int(given) <= most
            ):
                raise InputError(f"{name} must be a whole number from {least} to {most:,}.")

    @property
    def law_name(self) -> str:
        if self.model is not None or callable(self.law):
            return OWN
        plain = self.objective == LEAST_SQUARES or self.curve != KINETIC
        return self.law if self.law != AUTO else GAMMA if plain else LEARNED

    @property
    def noise_kind(self) -> str:
        return GAUSSIAN if self.objective == LEAST_SQUARES else self.noise

    @property
    def weighting(self) -> str:
        return EQUAL if self.weights == AUTO else self.weights

    @property
    def knows_roads(self) -> bool:
        """Whether the capacity and the wave speed have priors. A rival model goes without."""
        return self.objective == LIKELIHOOD and self.curve == KINETIC and self.law_name != OWN
