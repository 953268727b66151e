"""Classical speed-density curves for one population.

Each gives km/h for a density k in veh/km/lane. Values and gradients are finite for every k ≥ 0,
beyond the jam density too, and for all parameters within their bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import (
    as_floats,
    nan_unless,
    non_negative,
    positive,
    require,
    unit_interval,
)

DEFAULT_JAM_DENSITY = 150.0
"""Where the road is taken to be full, for the curves whose speed never reaches zero."""

_NEARLY_EMPTY = 1e-6


class CurveParameter(NamedTuple):
    """A starting value and bounds, which are all positive."""

    name: str
    typical: float
    lower: float
    upper: float
    unit: str = ""


@dataclass(frozen=True)
class Curve:
    """A family of curves: `speed(density, **parameters)` broadcasts all of its arguments."""

    label: str
    speed: Callable[..., Array]
    parameters: tuple[CurveParameter, ...]


def _greenshields(k: Array, free_speed: Array, jam_density: Array) -> Array:
    """v = v_f (1 − k/k_j)."""
    return free_speed * _gap_fraction(k, jam_density)


def _greenberg(k: Array, critical_speed: Array, jam_density: Array) -> Array:
    """v = v_c ln(k_j/k). It has no free speed, so it is held constant below 0.1 veh/km."""
    return critical_speed * jnp.maximum(jnp.log(jam_density / jnp.maximum(k, 0.1)), 0)


def _underwood(k: Array, free_speed: Array, critical_density: Array) -> Array:
    """v = v_f exp(−k/k_c)."""
    return free_speed * jnp.exp(-k / critical_density)


def _drake(k: Array, free_speed: Array, critical_density: Array) -> Array:
    """v = v_f exp(−(k/k_c)²/2)."""
    return free_speed * jnp.exp(-0.5 * (k / critical_density) ** 2)


def _triangular(k: Array, free_speed: Array, wave_speed: Array, jam_density: Array) -> Array:
    """v = min(v_f, w (k_j/k − 1))."""
    return jnp.minimum(free_speed, _following_speed(k, wave_speed, jam_density))


def _newell(k: Array, free_speed: Array, wave_speed: Array, jam_density: Array) -> Array:
    """v = v_f (1 − exp(−z)), with z = (w/v_f)(k_j/k − 1)."""
    return -free_speed * jnp.expm1(-_following_speed(k, wave_speed, jam_density) / free_speed)


def _del_castillo(k: Array, free_speed: Array, wave_speed: Array, jam_density: Array) -> Array:
    """v = v_f (1 − exp(1 − exp z)), with Newell's z: the curve of maximum sensitivity.

    Del Castillo and Benítez's other curve, the exponential one, is Newell's.
    """
    z = _following_speed(k, wave_speed, jam_density) / free_speed
    # From z = 5 the speed is v_f to round-off, and exp z would go on to overflow.
    return -free_speed * jnp.expm1(-jnp.expm1(jnp.minimum(z, 5)))


def _smulders(k: Array, free_speed: Array, critical_density: Array, jam_density: Array) -> Array:
    """v = v_f (1 − k/k_j) up to k_c, and v_f k_c (1/k − 1/k_j) above it."""
    return (
        free_speed
        * _gap_fraction(k, jam_density)
        * critical_density
        / jnp.maximum(k, critical_density)
    )


def _van_aerde(
    k: Array, free_speed: Array, critical_speed_ratio: Array, wave_speed: Array, jam_density: Array
) -> Array:
    """1/k = c₁ + c₂/(v_f − v) + c₃v, solved for v.

    The usual parameters v_c and q_c give a valid curve only under joint constraints. The ratio
    v_c/v_f and the wave speed at the jam span the same family with plain bounds; the capacity is
    given by k_j/q_c = 1/w + 2/v_c − 1/v_f.
    """
    gap = _gap_fraction(k, jam_density)
    queued = (1 - gap) * free_speed / wave_speed
    rounding = 4 * (1 / critical_speed_ratio - 1) ** 2 * gap * (1 - gap)
    return 2 * free_speed * gap / (gap + queued + jnp.sqrt((gap - queued) ** 2 + rounding))


def _s3(k: Array, free_speed: Array, critical_density: Array, sharpness: Array) -> Array:
    """v = v_f / (1 + (k/k_c)^m)^(2/m)."""
    log_ratio = jnp.log(jnp.maximum(k, _NEARLY_EMPTY) / critical_density)
    return free_speed * jnp.exp(-2 / sharpness * jax.nn.softplus(sharpness * log_ratio))


def _five_parameter_logistic(
    k: Array,
    free_speed: Array,
    crawl_speed: Array,
    turning_density: Array,
    width: Array,
    asymmetry: Array,
) -> Array:
    """v = v_b + (v_f − v_b) / (1 + exp((k − k_t)/θ₁))^θ₂."""
    free = jnp.exp(-asymmetry * jax.nn.softplus((k - turning_density) / width))
    return free * free_speed + (1 - free) * crawl_speed


def _gap_fraction(k: Array, jam_density: Array) -> Array:
    """1 − k/k_j, and 0 beyond the jam density."""
    return jnp.where(k > jam_density, 0, 1 - k / jam_density)


def _following_speed(k: Array, wave_speed: Array, jam_density: Array) -> Array:
    """w (k_j/k − 1): the speed on the queued branch of a triangular diagram."""
    return wave_speed * jam_density * _gap_fraction(k, jam_density) / jnp.maximum(k, _NEARLY_EMPTY)


def _curve(label: str, formula: Callable[..., Array], *parameters: CurveParameter) -> Curve:
    @wraps(formula)
    def speed(density: ArrayLike, **values: ArrayLike) -> Array:
        k, *arrays = jnp.broadcast_arrays(as_floats(density, "density"), *values.values())
        return formula(k, **{n: x.astype(k.dtype) for n, x in zip(values, arrays, strict=True)})

    return Curve(label, speed, parameters)


# Far wider than any real road, since a curve's best fit need not be physical.
_FREE = CurveParameter("free_speed", 105.0, 10.0, 400.0, "km/h")
_WAVE = CurveParameter("wave_speed", 20.0, 0.1, 400.0, "km/h")
_JAM = CurveParameter("jam_density", 140.0, 15.0, 10_000.0, "veh/km/lane")
_CRITICAL = CurveParameter("critical_density", 30.0, 2.0, 2_000.0, "veh/km/lane")

CURVES: dict[str, Curve] = {
    "greenshields": _curve("Greenshields", _greenshields, _FREE, _JAM),
    "greenberg": _curve(
        "Greenberg",
        _greenberg,
        CurveParameter("critical_speed", 30.0, 0.5, 200.0, "km/h"),
        _JAM._replace(typical=200.0, upper=1e9),
    ),
    "underwood": _curve("Underwood", _underwood, _FREE, _CRITICAL._replace(typical=50.0)),
    "drake": _curve("Drake", _drake, _FREE, _CRITICAL),
    "newell": _curve("Newell", _newell, _FREE, _WAVE, _JAM),
    "triangular": _curve("Triangular", _triangular, _FREE, _WAVE, _JAM),
    "smulders": _curve("Smulders", _smulders, _FREE, _CRITICAL._replace(typical=22.0), _JAM),
    "van-aerde": _curve(
        "Van Aerde",
        _van_aerde,
        _FREE,
        CurveParameter("critical_speed_ratio", 0.8, 0.1, 0.999),
        _WAVE,
        _JAM,
    ),
    "del-castillo": _curve("Del Castillo", _del_castillo, _FREE, _WAVE, _JAM),
    "s3": _curve("S3", _s3, _FREE, _CRITICAL, CurveParameter("sharpness", 4.0, 0.3, 100.0)),
    "5pl": _curve(
        "5PL",
        _five_parameter_logistic,
        _FREE,
        CurveParameter("crawl_speed", 8.0, 0.001, 150.0, "km/h"),
        CurveParameter("turning_density", 22.0, 0.5, 500.0, "veh/km/lane"),
        CurveParameter("width", 4.0, 0.02, 200.0, "veh/km/lane"),
        CurveParameter("asymmetry", 0.25, 0.0005, 100.0),
    ),
}


class ClassicalDiagram(eqx.Module):
    """A classical curve as a model of one population, for `diagram`, `capacity` and `simulate`.

    Args:
        name: One of greenshields, greenberg, underwood, drake, newell, triangular, smulders,
            van-aerde, del-castillo, s3 and 5pl.
        parameters: The curve's own, in km/h and veh/km/lane. Underwood, Drake, S3 and 5PL never
            come to a stop, so for them `jam_density` is optional (150) and only says where the
            road is full.

    With k the density, `free_speed` v_f, `wave_speed` w, `jam_density` k_j and `critical_density`
    k_c, the speeds are these, and never below zero:

    - greenshields: v_f (1 − k/k_j).
    - greenberg: `critical_speed` × ln(k_j/k), constant below 0.1 veh/km.
    - underwood: v_f exp(−k/k_c). drake: v_f exp(−(k/k_c)²/2).
    - triangular: v_f min(1, z), with z = (w/v_f)(k_j/k − 1).
    - newell: v_f (1 − exp(−z)). del-castillo: v_f (1 − exp(1 − exp z)).
    - smulders: v_f (1 − k/k_j) min(1, k_c/k).
    - van-aerde: the root of 1/k = c₁ + c₂/(v_f − v) + c₃v, set by v_f, w, k_j and
      `critical_speed_ratio` v_c/v_f. Its capacity q_c has k_j/q_c = 1/w + 2/v_c − 1/v_f.
    - s3: v_f / (1 + (k/k_c)^m)^(2/m), with `sharpness` m.
    - 5pl: v_b + (v_f − v_b) / (1 + exp((k − k_t)/θ₁))^θ₂, with `crawl_speed` v_b,
      `turning_density` k_t, `width` θ₁ and `asymmetry` θ₂.

    Example:
        >>> road = jt.ClassicalDiagram("greenshields", free_speed=100, jam_density=120)
        >>> round(float(jt.capacity(road).flux))
        3000
    """

    name: str = eqx.field(static=True)
    parameters: dict[str, Float[Array, ""]]

    def __init__(self, name: str, **parameters: ArrayLike) -> None:
        if name not in CURVES:
            raise InputError(f"There is no curve {name!r}. Choose from {', '.join(CURVES)}.")
        needed = [parameter.name for parameter in CURVES[name].parameters]
        if not set(needed) <= set(parameters) <= {*needed, "jam_density"}:
            raise InputError(
                f"The {name} curve takes {', '.join(needed)}, "
                f"but got {', '.join(parameters) or 'nothing'}."
            )
        self.name = name
        given = {"jam_density": DEFAULT_JAM_DENSITY, **parameters}
        self.parameters = {key: as_floats(value, key) for key, value in given.items()}
        for key, value in self.parameters.items():
            if value.ndim:
                raise InputError(f"{key} must be one number. Use jax.vmap to sweep over several.")
            require(value, positive, f"{key} must be positive")

    @property
    def names(self) -> tuple[str, ...]:
        """The label of its one population."""
        return ("vehicle",)

    @property
    def lengths(self) -> Float[Array, " 1"]:
        """The spacing at the jam density, in metres."""
        with jax.ensure_compile_time_eval():
            return 1000 / self.parameters["jam_density"][None]

    def mean_speeds(
        self, shares: Float[Array, "*batch 1"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch 1"]:
        """The speed at a density of `occupancy` times the jam density."""
        shares, s = as_floats(shares, "shares"), as_floats(occupancy, "occupancy")
        valid, s = jnp.broadcast_arrays(non_negative(shares).all(axis=-1), s)
        curve = CURVES[self.name]
        speed = partial(curve.speed, **{p.name: self.parameters[p.name] for p in curve.parameters})
        density = s * self.parameters["jam_density"].astype(s.dtype)
        valid_model = positive(jnp.stack(list(self.parameters.values()))).all()
        return nan_unless(valid & valid_model & unit_interval(s), speed(density)[..., None])
