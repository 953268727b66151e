"""The same equilibria by Numba, Diffrax and SciPy, as a competent user of each would write them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import solve_ivp

import jaxtraffic as jt

AT_REST = 1e-9
_BLOCK = 1024
_SETTLED = 4 * np.finfo(float).eps ** 0.5
_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


@numba.njit(parallel=True, fastmath=True)
def numba_flux(
    density: np.ndarray, lengths: np.ndarray, classes: np.ndarray, speeds: np.ndarray, gamma: float
) -> np.ndarray:
    """The closed form at α = 1."""
    flux = np.empty(len(density))
    for i in numba.prange(len(density)):
        total = s = 0.0
        for p in range(len(lengths)):
            total += density[i, p]
            s += density[i, p] * lengths[p]
        stay = (s / 1000) ** gamma
        remaining, below, q = 1.0, 0.0, 0.0
        for j in range(1, len(speeds)):
            faster = 0.0
            for p in range(len(lengths)):
                faster += density[i, p] if classes[p] > j else 0.0
            climbing = remaining * faster / total
            a, e = stay * climbing, stay * max(1 - climbing, 0.0) * (faster < total or below > 0)
            b = (1 - stay) * (1 - below) - a + e
            root = np.sqrt(b * b + 4 * a * e)
            x = 2 * e / (b + root) if b > 0 else (root - b) / (2 * a)
            remaining, below = remaining * (1 - x), 1 - climbing * (1 - x)
            q += (speeds[j] - speeds[j - 1]) * remaining * faster
        flux[i] = q
    return flux


class Numbers(NamedTuple):
    """A model of two populations. Numba knows a tuple's length, and so unrolls the loops."""

    lengths: tuple[float, float]
    classes: tuple[int, int]
    speeds: tuple[float, ...]
    alpha: float
    gamma: float


@numba.njit(parallel=True, fastmath=True)
def numba_newton_flux(
    density: np.ndarray, lengths: tuple, classes: tuple, speeds: tuple, alpha: float, gamma: float
) -> np.ndarray:
    """Newton's method on the cut equations of two populations, with our guess and tolerance.

    Each point stops as soon as it has settled, and each block of points shares its work arrays.
    """
    flux = np.zeros(len(density))
    for block in numba.prange((len(density) + _BLOCK - 1) // _BLOCK):
        part = slice(block * _BLOCK, (block + 1) * _BLOCK)
        _add_fluxes(flux[part], density[part], Numbers(lengths, classes, speeds, alpha, gamma))
    return flux


@numba.njit(fastmath=True, error_model="numpy")
def _add_fluxes(flux: np.ndarray, density: np.ndarray, model: Numbers) -> None:
    lengths, _, speeds, alpha, gamma = model
    c, rows = np.ones((len(speeds) + 1, 2)), np.zeros((len(speeds), 6))
    c[0] = 0
    for i in range(len(density)):
        cars, trucks = density[i, 0], density[i, 1]
        s, w = (cars * lengths[0] + trucks * lengths[1]) / 1000, cars / (cars + trucks)
        up, down = alpha * (1 - s**gamma), (1 - alpha) * s
        _sweep(c, model, w, up, down * (1 - up) ** 3 if up - 0.5 < down / 4 else 0.0)
        if not _newton(c, rows, model, w, up, down):
            _sweep(c, model, w, up, down)  # The upper bound, from which it falls to the root.
            _newton(c, rows, model, w, up, down)
        for j in range(1, len(speeds)):
            faster = cars * (1 - c[j, 0]) + trucks * (1 - c[j, 1])
            flux[i] += (speeds[j] - speeds[j - 1]) * faster


@_inlined
def _sweep(c: np.ndarray, model: Numbers, w: float, up: float, down: float) -> None:
    """The closed form for `c` (cuts + 2, 2), where all over a cut may brake across it."""
    remaining, below, stay = 1.0, 0.0, 1 - up - down
    for j in range(1, len(model.speeds)):
        climbing = remaining * (w * (j < model.classes[0]) + (1 - w) * (j < model.classes[1]))
        a, e = stay * climbing, stay * max(1 - climbing, 0.0) + down
        b = up * (1 - below) - a + e
        root = np.sqrt(b * b + 4 * a * e)
        x = 2 * e / (b + root) if b > 0 else (root - b) / (2 * a)
        remaining, below = remaining * (1 - x), 1 - climbing * (1 - x)
        for p in range(2):
            c[j, p] = 1 - remaining if j < model.classes[p] else 1.0


@_inlined
def _newton(
    c: np.ndarray, rows: np.ndarray, model: Numbers, w: float, up: float, down: float
) -> bool:
    """Steps by the block Thomas algorithm, and whether they ended on the stable root.

    Row j of `rows` gives cut j's two changes from those at the next: two offsets and four slopes.
    """
    cuts = len(model.speeds) - 1
    for _ in range(50):
        for j in range(1, cuts + 1):
            a, b, r, u, v = _equation(c, rows, j, 0, model.classes[0], w, up, down)
            d, e, t, x, y = _equation(c, rows, j, 1, model.classes[1], w, up, down)
            determinant = a * e - b * d
            if a <= 0 or determinant <= 0:
                return False
            k = 1 / determinant
            rows[j, 0], rows[j, 1] = k * (e * r - b * t), k * (a * t - d * r)
            rows[j, 2], rows[j, 3] = k * (e * u - b * x), k * (e * v - b * y)
            rows[j, 4], rows[j, 5] = k * (a * x - d * u), k * (a * y - d * v)
        car = truck = length = 0.0
        for j in range(cuts, 0, -1):
            car, truck = (
                rows[j, 0] + rows[j, 2] * car + rows[j, 3] * truck,
                rows[j, 1] + rows[j, 4] * car + rows[j, 5] * truck,
            )
            c[j, 0], c[j, 1] = min(max(c[j, 0] + car, 0), 1), min(max(c[j, 1] + truck, 0), 1)
            length += car * car + truck * truck
        if length <= _SETTLED**2:
            return True
    return False


@_inlined
def _equation(
    c: np.ndarray, rows: np.ndarray, j: int, p: int, top: int, w: float, up: float, down: float
) -> tuple[float, ...]:
    """Population p at cut j, with the cut below eliminated: its block's row, flow and slopes."""
    if j >= top:
        return 1.0 - p, 1.0 * p, 0.0, 0.0, 0.0
    low, own, high = c[j - 1, p], c[j, p], c[j + 1, p]
    mix_low = w * c[j - 1, 0] + (1 - w) * c[j - 1, 1]
    mix = w * c[j, 0] + (1 - w) * c[j, 1]
    mix_high = w * c[j + 1, 0] + (1 - w) * c[j + 1, 1]
    own_below, own_above = up * (1 - mix_low), down * (mix_high - mix)
    mix_below, mix_above = up * (own - low), down * (high - own)
    flow = (1 - up) * (1 - own) * mix + own_above * (high - own) - own_below * (own - low)
    by_own, by_mix = (1 - up) * mix + own_above + own_below, mix_above - (1 - up) * (1 - own)
    car, truck = own_below * (1 - p) + mix_below * w, own_below * p + mix_below * (1 - w)
    return (
        by_own * (1 - p) + by_mix * w - car * rows[j - 1, 2] - truck * rows[j - 1, 4],
        by_own * p + by_mix * (1 - w) - car * rows[j - 1, 3] - truck * rows[j - 1, 5],
        flow + car * rows[j - 1, 0] + truck * rows[j - 1, 1],
        own_above * (1 - p) + mix_above * w,
        own_above * p + mix_above * (1 - w),
    )


def _relaxation(model: jt.Model, density: Any, xp: Any) -> tuple[Callable[[Any], Any], Any]:
    """The O(Mn) cut equations for cumulative fractions, and the start with everyone stopped."""
    lengths, alpha, gamma = (xp.asarray(x) for x in (model.lengths, model.alpha, model.gamma))
    s, weights = density @ lengths / 1000, density / density.sum()
    up, down = alpha * (1 - s**gamma), (1 - alpha) * s
    active = np.arange(1, len(model.speeds)) < np.array(model.classes)[:, None]
    zero, one = xp.zeros((len(active), 1)), xp.ones((len(active), 1))

    def change(flat: Any) -> Any:
        c = xp.concatenate([zero, flat.reshape(active.shape), one], axis=1)
        mix = (weights @ c)[None]
        g, mixed = c[:, 1:] - c[:, :-1], mix[:, 1:] - mix[:, :-1]
        flow = (
            (1 - up) * (1 - c[:, 1:-1]) * mix[:, 1:-1]
            + down * g[:, 1:] * mixed[:, 1:]
            - up * g[:, :-1] * (1 - mix[:, :-2])
        )
        return (flow * active).ravel()

    return change, xp.ones(active.size)


def _flux(model: jt.Model, density: Any, c: Any, xp: Any) -> Any:
    return density @ (1 - c.reshape(len(density), -1)) @ xp.diff(xp.asarray(model.speeds))


@partial(jax.vmap, in_axes=(None, 0))
def diffrax_flux(model: jt.Model, density: jax.Array) -> jax.Array:
    change, start = _relaxation(model, density, jnp)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, c, args: change(c)),
        diffrax.Tsit5(),
        0.0,
        jnp.inf,
        0.25,
        start,
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6, dtmax=2.5),
        event=diffrax.Event(diffrax.steady_state_event(rtol=0, atol=AT_REST)),
    )
    return _flux(model, density, solution.ys[0], jnp)


def lsoda_flux(model: jt.Model, densities: np.ndarray) -> np.ndarray:
    def one(density: np.ndarray) -> float:
        change, start = _relaxation(model, density, np)
        # LSODA's steps grow without limit near rest, so a far end costs less than an event.
        end = solve_ivp(lambda t, c: change(c), (0, 1e4), start, "LSODA", rtol=1e-4, atol=1e-6)
        return _flux(model, density, end.y[:, -1], np)

    return np.array([one(density) for density in densities])
