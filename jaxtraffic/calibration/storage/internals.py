"""What a fit keeps besides its estimates, so as to predict and to rebuild its posterior."""

from __future__ import annotations

from dataclasses import dataclass

from jaxtraffic.calibration.mean.cells import Weighing
from jaxtraffic.calibration.specification.noise import NoiseRange
from jaxtraffic.calibration.specification.parameters import Parameter
from jaxtraffic.calibration.specification.settings import Settings

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Internals:
    """Not part of the interface.

    Attributes:
        field_length: The loop's effective length, with which a file of occupancies can be read.
        covariance: That of the unconstrained `parameters`.
        weighing, noise_inflation: What the rows were worth for the mean, and for the noise.
        format_version: That of the file that it came from, in which it is saved again.
    """

    settings: Settings
    parameters: tuple[Parameter, ...]
    seen: NoiseRange
    field_length: float | None
    covariance: list[list[float]]
    weighing: Weighing
    noise_inflation: float
    format_version: int = FORMAT_VERSION
