"""Measure what the paper claims. docs/paper.md discusses the numbers."""

from collections.abc import Callable

import figure_3
import jax
import numpy as np
from paper_setup import (
    TABLE_TWO,
    SpeedModel,
    cars_and_trucks,
    macroscopic,
    one_difference,
    parse_flags,
    random_mixtures,
    report_measures,
    single_population,
)
from plotting import DENSITY, FLOW, OCCUPANCY, SPEED

import jaxtraffic as jt

Measures = dict[str, float]

TRUCK_SPACE = np.linspace(0, 1, 101)
DRAWS_FOR_SCATTER = 101
DENSITY_BIN = 1.0


def sweep(model: SpeedModel, occupancy: float | np.ndarray) -> jt.Diagram:
    """Axes (mixture, 201 occupancies), from cars alone to trucks alone, in NumPy."""
    space = np.stack([1 - TRUCK_SPACE, TRUCK_SPACE], axis=-1)[:, None]
    # One shape for every call means one compilation for each model.
    s = np.pad(np.atleast_1d(occupancy), (0, 201 - np.size(occupancy)), mode="edge")
    return jax.device_get(jt.diagram(model, space, s, by="space"))


def indifferentiability() -> Measures:
    car, ts = jt.Vehicle("car", 5.0, 3), np.linspace(0, 0.5, 51)
    start = np.array([[50.0, 5, 20], [2, 40, 13]])
    two = jt.relax(jt.Model([0, 50, 100], [car, car], 0.8), start, ts).ys
    one = jt.relax(jt.Model([0, 50, 100], [car], 0.8), start.sum(axis=0, keepdims=True), ts).ys
    gap = np.sum(np.asarray(two), axis=1) - np.squeeze(one)
    return {"largest difference / density": np.abs(gap).max() / start.sum()}


def any_start() -> Measures:
    """Two identical populations at s = 0.65, from random starts and with nobody stopped."""
    car, ts = jt.Vehicle("car", 5.0, 3), np.linspace(0, 5, 51)
    model, random = jt.Model([0, 50, 100], [car, car]), np.random.default_rng(0)

    def final_flow(start: np.ndarray) -> float:
        f = jt.relax(model, 65 * start / start.sum(axis=1, keepdims=True), ts).ys
        return np.sum(np.asarray(f)[-1] @ [0, 50, 100])

    flows = [final_flow(random.random((2, 3))) for _ in range(20)]
    return {
        "flow from random starts": np.mean(flows),
        "its relative range": np.ptp(flows) / np.mean(flows),
        "flow with nobody stopped at first": final_flow(np.array([[0.0, 1, 1]] * 2)),
    }


def well_balanced() -> Measures:
    ends = [(figure_3.trajectories(density).iloc[-1], density) for density in figure_3.DENSITIES]
    return {
        f"{form}, {word} share of the mass left": pick(
            (end[f"{form}_f1"] + end[f"{form}_f2"]) / density for end, density in ends
        )
        for form, word, pick in [("balanced", "least", min), ("unbalanced", "greatest", max)]
    }


def critical_occupancy() -> Measures:
    """Bisect, for each mixture, for the occupancy at which trucks leave their top speed."""
    errors = []
    space = np.stack([1 - TRUCK_SPACE, TRUCK_SPACE], axis=-1)
    for gamma in (0.5, 1.0, 2.0):
        model = cars_and_trucks(3, 2, gamma)
        low, high = np.zeros(len(space)), np.ones(len(space))
        for _ in range(45):
            s = (low + high) / 2
            free = np.asarray(jt.diagram(model, space, s, by="space").population_speed)[:, 1] == 50
            low, high = np.where(free, s, low), np.where(free, high, s)
        errors.append(np.abs(low - 2 ** (-1 / gamma)).max())
    return {"largest distance from 2^(-1/gamma)": max(errors)}


def printed_free_flow(s: float, cars: float, trucks: float, n_cars: int, n_trucks: int) -> list:
    """The cars' distribution in free flow, by the paper's formulas for γ = 1, where R = s."""
    R, f = s, [0.0] * (n_trucks - 1)
    b = (2 * R - 1) * cars - trucks
    f.append((b + np.sqrt(b**2 + 4 * R**2 * cars * trucks)) / (2 * R))
    for j in range(n_trucks + 1, n_cars):
        c = f[-1] * (cars + trucks if j == n_trucks + 1 else cars - sum(f[:-1]))
        b = (1 - 3 * R) * sum(f) + (2 * R - 1) * cars - R * trucks
        f.append((b + np.sqrt(b**2 + 4 * R * (1 - R) * c)) / (2 * R))
    return [*f, cars - sum(f)]


def free_phase() -> Measures:
    """The paper's formulas against `equilibrium`, with enough classes to use every one."""
    s, space = np.random.default_rng(0).random((2, 200)) * [[0.5], [1]]
    density = 1000 * s[:, None] * np.stack([(1 - space) / 4, space / 12], axis=-1)
    ours = np.asarray(jt.equilibrium(cars_and_trucks(6, 2), density).f)
    printed = [
        [printed_free_flow(at, cars, trucks, 6, 2), [0, trucks, 0, 0, 0, 0]]
        for at, (cars, trucks) in zip(s, density, strict=True)
    ]
    gaps = np.abs(ours - printed).max(axis=(1, 2)) / density.sum(axis=1)
    return {"largest difference / density": gaps.max()}


def peaks() -> Measures:
    def peak(model: jt.Model, *space: tuple[float, float]) -> jt.Diagram:
        return jax.device_get(jt.capacity(model, np.resize(space, (3, 2)), by="space"))

    table = peak(cars_and_trucks(3, 2), *TABLE_TWO.values())
    measures = {f"{name}: s": s for name, s in zip(TABLE_TWO, table.occupancy, strict=True)}
    measures |= {f"{name}: density": x for name, x in zip(TABLE_TWO, table.density, strict=True)}
    for gamma in (1.0, 0.5, 0.2):
        cars = peak(cars_and_trucks(3, 2, gamma), (1, 0))
        measures[f"cars alone, gamma {gamma}: capacity"] = cars.flux[0]
        measures[f"cars alone, gamma {gamma}: s"] = cars.occupancy[0]
    flows = sweep(cars_and_trucks(6, 2), np.linspace(0.3, 0.5, 201))
    measures["(6, 2) classes, a tenth trucks: s"] = flows.occupancy[10, flows.flux[10].argmax()]
    everything = sweep(cars_and_trucks(3, 2), np.linspace(0, 1, 201)).flux
    measures["highest flow of any mixture"] = everything.max()
    return measures


def capacity_drop() -> Measures:
    """The share of the flow at s = 1/2 that is lost just above it."""
    s, measures = 0.5 + np.array([0, 1e-2, 1e-8]), {}
    flows = {f"n = {n}": jt.diagram(single_population(n), None, s).flux for n in (2, 3, 4)}
    flows |= {f"{n}": sweep(cars_and_trucks(*n), s).flux[50, :3] for n in [(3, 2), (4, 3)]}
    for name, flow in flows.items():
        _, near, nearer = 1 - np.asarray(flow) / float(flow[0])
        measures |= {f"{name}: by s = 0.51": near, f"{name}: by s = 0.5 + 1e-8": nearer}
    return measures


def scatter() -> Measures:
    """Root mean square of flow about its trend with density, as a share of the mean flow."""
    models = {"(3, 2)": cars_and_trucks(3, 2), "(4, 3)": cars_and_trucks(4, 3)}
    models |= one_difference() | {"macroscopic": macroscopic()}
    measures = {}
    for name, model in models.items():
        table = random_mixtures(model, 0, "auto", DRAWS_FOR_SCATTER)
        s = table[OCCUPANCY].round(9)
        for phase, rows in [
            ("free", table[s <= 0.5]),
            ("congested", table[(s > 0.5) & (s <= 0.8)]),
        ]:
            trend = rows.groupby(rows[DENSITY].div(DENSITY_BIN).round())[SPEED].transform("mean")
            residual = rows[FLOW] - rows[DENSITY] * trend
            measures[f"{name}: {phase}"] = np.sqrt(np.mean(residual**2)) / rows[FLOW].mean()
    return measures


def population_speeds() -> Measures:
    """In km/h, over all mixtures."""
    s = np.linspace(0, 1, 201)
    speeds, lengths = (sweep(model, s).population_speed for model in one_difference().values())
    free = speeds[:, s <= 0.5]
    table_one = sweep(cars_and_trucks(3, 2), np.array([0.4, 0.6, 0.8])).speed
    return {
        "same speeds: range at one s": np.ptp(lengths, axis=(0, 2)).max(),
        "same length: lowest free speed of the slow": free[..., 1].min(),
        "same length: lowest free speed of the fast": free[..., 0].min(),
        "same length: largest gap at s = 0.6": np.ptp(speeds[:, 120], axis=-1).max(),
        "same length: largest gap at s = 0.8": np.ptp(speeds[:, 160], axis=-1).max(),
    } | {
        f"Table 1: range at s = {at}": np.ptp(table_one[:, k])
        for k, at in enumerate((0.4, 0.6, 0.8))
    }


def free_flow_slope() -> Measures:
    slow, fast = (sweep(cars_and_trucks(4, 3, 0.5, top), 0.2).flux for top in (100, 130))
    return {"130 against 100 km/h": np.mean(fast / slow)}


def sharpness() -> Measures:
    """The largest change of dq/ds from one step of 0.005 to the next, over dq/ds at s = 0."""
    measures = {}
    for name, model in [("kinetic", cars_and_trucks(3, 2)), ("macroscopic", macroscopic())]:
        slopes = np.diff(sweep(model, np.linspace(0, 1, 201)).flux[50])
        measures[name] = np.abs(np.diff(slopes)).max() / slopes[0]
    return measures


CLAIMS: tuple[Callable[[], Measures], ...] = (
    indifferentiability,
    any_start,
    well_balanced,
    critical_occupancy,
    free_phase,
    peaks,
    capacity_drop,
    scatter,
    population_speeds,
    free_flow_slope,
    sharpness,
)

if __name__ == "__main__":
    report_measures(CLAIMS, parse_flags(__doc__, figure=False).out / "claims.csv")
