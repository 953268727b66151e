"""The paper's model with dense tables, case by case as it is printed, in NumPy and SciPy.

It shares no code and no formula with the package. Classes count from 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp


def table(candidate_classes, field_classes, P, Q):
    """Entry [j, h, k]: the chance that a candidate in class h, meeting class k, takes class j."""
    top = candidate_classes - 1
    A = np.zeros((candidate_classes, candidate_classes, field_classes))
    for h, k in product(range(candidate_classes), range(field_classes)):
        if h < k:
            outcomes = {h: 1} if h == top else {h: 1 - P, h + 1: P}
        elif h > k:
            outcomes = {k: 1 - P, h: P}
        elif top == 0:
            outcomes = {0: 1}
        elif h == 0:
            outcomes = {0: 1 - P, 1: P}
        elif h == top:
            outcomes = {h - 1: Q, h: 1 - Q}
        else:
            outcomes = {h - 1: Q, h: 1 - P - Q, h + 1: P}
        for j, chance in outcomes.items():
            A[j, h, k] = chance
    return A


@dataclass
class Dense:
    speeds: Sequence[float]
    classes: Sequence[int]
    lengths: Sequence[float]
    alpha: float = 1.0
    gamma: float = 1.0
    eta: float = 1.0
    laws: Sequence[Callable | None] | None = None
    rate: Callable | None = None
    kappa: float | None = None
    edit: Callable | None = None
    """(table, field population, P) -> the table of another rule."""

    def chances(self, p, s):
        if self.laws and self.laws[p]:
            return self.laws[p](s, self.alpha, self.gamma)
        return self.alpha * (1 - s**self.gamma), (1 - self.alpha) * s

    def operator(self, density):
        """f -> df/dt, for distributions (M, n) with these densities."""
        count, n = len(self.classes), len(self.speeds)
        s = np.dot(density, self.lengths) / 1000
        if self.kappa is not None:
            mean = 1000 * s / np.sum(density)
            felt = self.lengths[0] + self.kappa * (mean - self.lengths[0])
            s = felt / (felt + 1000 / np.sum(density) - mean)
        gaps = np.abs(np.subtract.outer(self.speeds, self.speeds))
        rates = self.eta * (self.rate(gaps) if self.rate else np.ones((n, n)))
        games = np.zeros((count, n, n, count, n))
        for (p, own), (q, other) in product(enumerate(self.classes), repeat=2):
            P, Q = self.chances(p, s)
            A = table(own, other, P, Q)
            games[p, :own, :own, q, :other] = self.edit(A, q, P) if self.edit else A
        gains = (games * rates[:, None, :]).reshape(count, n, n, -1)

        def change(f, field=None):
            field = f if field is None else field
            gain = np.einsum("pjh,ph->pj", gains @ field.ravel(), f)
            return gain - f * (rates @ field.sum(axis=0))

        return change

    def collision(self, f, field=None):
        field = f if field is None else field
        return self.operator(field.sum(axis=1))(f, field)

    def trajectory(self, f0, ts):
        change = self.operator(f0.sum(axis=1))
        solution = solve_ivp(
            lambda t, y: change(y.reshape(f0.shape)).ravel(),
            (ts[0], ts[-1]),
            f0.ravel(),
            method="LSODA",
            t_eval=ts,
            rtol=1e-12,
            atol=1e-14 * f0.sum(),
        )
        assert solution.success
        return solution.y.T.reshape(len(ts), *f0.shape)

    def spread_evenly(self, density):
        usable = np.arange(len(self.speeds)) < np.array(self.classes)[:, None]
        return usable * (np.asarray(density) / self.classes)[:, None]

    def equilibrium(self, density):
        horizon = 2e4 / (self.eta * np.sum(density))
        return self.trajectory(self.spread_evenly(density), [0, horizon])[-1]


def table_one(alpha=1.0, gamma=1.0, **options):
    return Dense([0, 50, 100], (3, 2), (4.0, 12.0), alpha, gamma, **options)


def cautious(s, alpha, gamma):
    return alpha * (1 - s) ** 2, 0.1 * s * s


def eager(s, alpha, gamma):
    return alpha * (1 - s**3), (1 - alpha) * s * gamma / 2


def closing(difference):
    return 0.5 + difference / 80


UNUSUAL = Dense(
    [0, 30, 70, 110], (4, 2, 3), (4.0, 12.0, 7.0), 0.9, 0.8, 2.0, (cautious, None, eager), closing
)
"""A law for each population, and a rate that grows with the speed difference."""


def two_speed_growth_rate(s, eta, look_ahead_m, wavelength_km):
    """σ for 5 m cars at 0 or 100 km/h, α = γ = 1 and s > 1/2: a root of σ² + (ikV + a)σ + ikVb."""
    ik = 2j * np.pi / wavelength_km
    w, collisions = 1 / (1 - ik * look_ahead_m / 1000), eta * 200 * s
    a, b = collisions * (s - w * (1 - s)), collisions * (1 - s - w * s)
    return max(np.roots([1, 100 * ik + a, 100 * ik * b]), key=np.real)
