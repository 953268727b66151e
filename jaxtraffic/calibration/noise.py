"""How a measured speed scatters about the model's. Every family is given the same noise.

Each kind has its mean at the model's speed, but for the flexible kind's shift in queues. It is all
NumPy, as it takes less time to run than it would to compile. Values may have the shape
(sets, 1, 1), which gives results a first axis of sets.

A kind of noise has a branch in each of four functions, and what has none is the flexible kind:

1. `noise_parameters` names what is fitted. Include its `mixture`, or those factors stay at 1.
2. `noise_at` gives a mode and a scale.
3. `log_density` is of the measured speed, per km/h, so it includes −log(scale).
4. `standard_distribution` is the distribution function of (measured − mode) / scale.

options.py lists those that a user may choose. The Gaussian is that of least squares.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import beta, ndtr, stdtr

from jaxtraffic.calibration.options import GAUSSIAN, SIMPLE
from jaxtraffic.calibration.parameters import (
    ANY_NUMBER,
    Parameter,
    Role,
    Values,
    log_normal,
)

MIXTURE = ("noise_mixture_free", "noise_mixture_dense")
"""Factors on the scatter that a hidden share causes. Assumed trucks must not dictate the band."""
SHIFT = "noise_shift"
"""Of measured speeds from the model's, in a standing queue. A saved fit may lack it."""

_REGIMES = ("noise_jam", "noise_slow", "noise_dense", "noise_free")
_STANDARD_ERRORS = np.sinh(np.linspace(-12, 12, 3001))  # Fine at 0, and out to a heavy tail's end.


class Noise(NamedTuple):
    """The most likely measured speed, and the width about it, both in km/h."""

    mode: Any
    scale: Any


class NoiseRange(NamedTuple):
    """The ends of the fitted rows. Beyond them, the noise stays as it is there.

    Attributes:
        reference_speed: The 90th percentile of the speeds in km/h, or each row's station's.
        least_density: The first percentile of the densities, in veh/km/lane.
    """

    reference_speed: Any
    least_density: Any


def noise_parameters(kind: str) -> list[Parameter]:
    """With loose priors."""
    mixture = [
        Parameter(name, Role.NOISE, "", 1.0, None, 0.0, 2.0, limits=(0, 10)) for name in MIXTURE
    ]

    def scale(name: str) -> Parameter:
        return log_normal(name, Role.NOISE, "km/h", (4.0, 1.5), (0.05, 80.0))

    def tail(name: str) -> Parameter:
        return Parameter(
            name, Role.NOISE, "", 5.0, None, 1.5, 60.0, limits=(1.1, 1e3), logarithmic=True
        )

    if kind == GAUSSIAN:
        return [
            *mixture,
            Parameter("noise_sd", Role.NOISE, "km/h", 6.0, None, 0.01, 100.0, logarithmic=True),
        ]
    if kind == SIMPLE:
        power = Parameter("noise_power", Role.NOISE, "", 0.0, 1.0, -3.0, 3.0, limits=ANY_NUMBER)
        return [*mixture, scale("noise_scale"), power, tail("noise_tail")]
    sparse = Parameter("noise_sparse", Role.NOISE, "", 0.3, 0.5, -2.0, 3.0, limits=ANY_NUMBER)
    return [
        *mixture,
        *map(scale, _REGIMES),
        sparse,
        Parameter(SHIFT, Role.NOISE, "km/h", 0.0, 5.0, -30.0, 30.0, limits=ANY_NUMBER),
        tail("noise_tail_low"),
        tail("noise_tail_high"),
    ]


def noise_at(kind: str, values: Values, speed: Any, density: Any, seen: NoiseRange) -> Noise:
    """The noise about a model's `speed`.

    Simple: a Student t whose scale is a power of the speed. Flexible: a Student t with a tail for
    each side, since rain and incidents only slow traffic. Its log scale is a cubic in
    (speed/reference)², whose Bernstein coefficients are the four regimes, plus a term that grows
    in sparse traffic, where a mean is of few vehicles. In a dense queue the model heeds its prior
    on the waves more than the detector, so the band is shifted to where the detector reads.
    """
    reference = seen.reference_speed
    if kind == GAUSSIAN:
        return Noise(speed, 0 * speed + values["noise_sd"])
    if kind == SIMPLE:
        factor = (speed / reference + 0.05) ** values["noise_power"]
        return Noise(speed, values["noise_scale"] * factor)
    x = (speed / reference) ** 2
    x = x / _fourth_root(_fourth_root(1 + x**16))  # A smooth stop at 1.
    density = np.maximum(density, seen.least_density)
    # The logarithm is 0 at 14.5 veh/km/lane, busy free flow, and finite on an empty road.
    log_scale = values["noise_sparse"] * np.log(0.5 + 7.5 / (density + 0.5))
    for i, regime in enumerate(_REGIMES):
        log_scale = log_scale + math.comb(3, i) * x**i * (1 - x) ** (3 - i) * np.log(values[regime])
    low, high = _tails(values)
    scale = np.exp(log_scale)
    # The mean is over speeds from 0 to twice the model's. A heavy tail's part below zero is in
    # no data, and would drag the whole curve down.
    reach = (speed / scale) ** 2
    down, up = (
        t / (t - 1) * (1 - np.exp((1 - t) / 2 * np.log(1 + reach / t))) for t in (low, high)
    )
    centre = speed + values.get(SHIFT, 0) * np.maximum(1 - speed / reference, 0) ** 4
    return Noise(centre - scale * (up - down) / (_half_area(low) + _half_area(high)), scale)


def rescale_mixture_scatter(values: Values, speeds: Any, chances: Any, seen: NoiseRange) -> Any:
    """The nodes' speeds, moved about their mean by the `MIXTURE` factors."""
    mean = (speeds @ chances)[:, None]
    free, dense = (values[name] for name in MIXTURE)
    # The eighth power passes from one factor to the other within the top fifth of the speeds.
    factor = dense + (free - dense) * np.minimum(mean / seen.reference_speed, 1) ** 8
    return np.maximum(mean + factor * (speeds - mean), 0)


def noise_at_nodes(
    kind: str, values: Values, speeds: Any, chances: Any, density: Any, seen: NoiseRange
) -> Noise:
    """`noise_at` the speeds (rows, nodes) of a hidden share, whose nodes have these `chances`.

    Each node's noise is widened to reach its neighbours. Where the mixture spreads speeds far more
    than the noise does, the sum over nodes would otherwise be a comb.
    """
    speeds = rescale_mixture_scatter(values, speeds, chances, seen)
    noise = noise_at(kind, values, speeds, density[:, None], seen)
    if noise.mode.shape[-1] == 1:
        return noise
    spacing = np.gradient(noise.mode, axis=-1)
    return Noise(noise.mode, _fourth_root(noise.scale**4 + (spacing / 2) ** 4))


def log_density(kind: str, values: Values, noise: Noise, measured: Any) -> Any:
    """Of `measured` speeds, per km/h. The two halves of a Student t meet at the mode."""
    error = (measured - noise.mode) / noise.scale
    if kind == GAUSSIAN:
        return -0.5 * error**2 - np.log(noise.scale * math.sqrt(2 * math.pi))
    low, high = _tails(values)
    tail, area = np.where(error < 0, low, high), _half_area(low) + _half_area(high)
    return -(tail + 1) / 2 * np.log(1 + error**2 / tail) - np.log(noise.scale * area)


def node_likelihoods(
    kind: str, values: Values, noise: Noise, chances: Any, measured: Any
) -> tuple[Any, Any]:
    """The log-likelihood (rows,) of each `measured` speed, and the nodes' chances given it."""
    by_node = log_density(kind, values, noise, measured[:, None])
    highest = by_node.max(axis=-1, keepdims=True)
    joint = chances * np.exp(by_node - highest)
    total = joint.sum(axis=-1, keepdims=True)
    return (highest + np.log(total))[..., 0], joint / total if len(chances) > 1 else 1


def standard_distribution(kind: str, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Standardised errors, and the probability below each: a table to interpolate either way."""
    errors = _STANDARD_ERRORS
    if kind == GAUSSIAN:
        return errors, ndtr(errors)
    low, high = _tails(values)
    below, above = _half_area(low), _half_area(high)
    past_mode = 2 * stdtr(np.where(errors < 0, low, high), errors) - 1
    return errors, (below + past_mode * np.where(errors < 0, below, above)) / (below + above)


def _fourth_root(x: Any) -> Any:
    """Two square roots cost far less than a power."""
    return np.sqrt(np.sqrt(x))


def _tails(values: Values) -> tuple[Any, Any]:
    if "noise_tail" in values:
        return values["noise_tail"], values["noise_tail"]
    return values["noise_tail_low"], values["noise_tail_high"]


def _half_area(tail: Any) -> Any:
    """The area under one side of (1 + x²/ν)^(−(ν + 1)/2)."""
    return np.sqrt(tail) * beta(0.5, tail / 2) / 2
