"""Stop-and-go waves from the kinetic equation in space: the figures of docs/waves.md.

Everything is simulated, except for the corridors that are named on the command line.
"""

import argparse
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from real_waves import compare_with_road
from scipy.optimize import least_squares

import jaxtraffic as jt

SPEEDS, ALPHA, GAMMA = [0, 35, 85, 110], 0.8, 0.6
CAR, TRUCK = jt.Vehicle("car", 7.5, 4), jt.Vehicle("truck", 15.0, 3)
ETA, LOOK_AHEAD_M, RING_KM, CELLS = 30.0, 40.0, 2.0, 250
OCCUPANCIES, WAVELENGTHS_KM = np.linspace(0.02, 0.9, 89), np.geomspace(0.2, 10, 25)


def motorway(eta: float = ETA, other: jt.Vehicle = TRUCK) -> jt.Model:
    """With the values that a fit gives a usual motorway."""
    return jt.Model(SPEEDS, [CAR, other], ALPHA, GAMMA, eta=eta)


def densities(model: jt.Model, share: np.ndarray, occupancy: np.ndarray) -> jax.Array:
    """(..., 2) in veh/km/lane, for the second population's `share` of the vehicles."""
    mixture = jnp.stack(jnp.broadcast_arrays(1 - share, share), axis=-1)
    return mixture * (1000 * occupancy / (mixture @ model.lengths))[..., None]


def ring_speeds(
    eta: float, look_ahead_m: float, minutes: np.ndarray, **options: object
) -> jax.Array:
    """Mean speeds (times, cells) after a small bump in a queue with 10% trucks."""
    model, place = motorway(eta), (np.arange(CELLS) + 0.5) / CELLS
    occupancy = 0.3 + 0.01 * np.exp(-(((place - 0.5) / 0.1) ** 2))
    f0 = jt.equilibrium(model, densities(model, np.array(0.1), occupancy)).f
    road = {"length_km": RING_KM, "look_ahead_m": look_ahead_m}
    f = jt.evolve(model, f0, minutes / 60, **road, **options).ys.sum(axis=2)
    return f @ model.speeds / f.sum(axis=-1)


def growth_map(model: jt.Model, shares: np.ndarray) -> np.ndarray:
    """The highest growth rate (shares, occupancies), per hour, over the wavelengths."""
    uniform = densities(model, shares[:, None], OCCUPANCIES[None])[:, :, None]
    rates = jt.growth_rate(model, uniform, wavelength_km=WAVELENGTHS_KM, look_ahead_m=LOOK_AHEAD_M)
    return np.asarray(rates.real.max(axis=-1))


def unstable_bands(model: jt.Model, shares: np.ndarray) -> pd.DataFrame:
    """Where waves grow by more than a factor of e in an hour."""
    records = []
    for share, rates in zip(shares, growth_map(model, shares), strict=True):
        unstable = OCCUPANCIES[rates > 1]
        ends = unstable[[0, -1]] if len(unstable) else np.full(2, np.nan)
        low, high = np.asarray(densities(model, share, ends).sum(axis=-1))
        records.append(
            {"share": share, "from_s": ends[0], "to_s": ends[1], "from_veh_km": low}
            | {"to_veh_km": high, "fastest_per_h": rates.max()}
        )
    return pd.DataFrame(records)


def calm_law(s: jax.Array, alpha: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The paper's P at s = 0.3, with half of its response to any other occupancy."""
    return (alpha * (1 - s**gamma) + alpha * (1 - 0.3**gamma)) / 2, (1 - alpha) * s


def recover(rng: np.random.Generator) -> dict[str, float]:
    """η and d from four minutes of noisy speeds, by Gauss-Newton steps through `evolve`."""
    minutes = np.linspace(0, 4, 25)
    measured = ring_speeds(ETA, LOOK_AHEAD_M, minutes) + rng.normal(0, 1, (len(minutes), CELLS))

    def errors(logs: jax.Array) -> jax.Array:
        speeds = ring_speeds(*jnp.exp(logs), minutes, adjoint=diffrax.ForwardMode())
        return (speeds - measured).ravel()

    start = np.log([1.5 * ETA, 1.5 * LOOK_AHEAD_M])
    found = least_squares(jax.jit(errors), start, jax.jit(jax.jacfwd(errors)), ftol=1e-6)
    spread = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    names = "eta", "look_ahead_m", "relative_sd_eta", "relative_sd_look_ahead", "steps"
    return dict(zip(names, [*np.exp(found.x), *spread, found.njev], strict=True))


def discharge(alpha: float, look_ahead_m: float) -> float:
    """The flow out of a queue on an open road, over the capacity, with η d held fixed."""
    model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)], alpha, eta=10_000 / look_ahead_m)
    ends, cells = jt.equilibrium(model, [[160.0], [20.0]]).f, round(5 * 2000 / look_ahead_m)
    f0 = np.repeat(ends, cells // 2, axis=0)
    f = jt.evolve(model, f0, [0, 0.008], length_km=2, look_ahead_m=look_ahead_m, ends=ends).ys[-1]
    return float(f[cells // 2, 0] @ model.speeds / jt.capacity(model).flux)


def picture() -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    ring, stability = figure.subplots(1, 2)
    speeds = np.asarray(ring_speeds(ETA, LOOK_AHEAD_M, np.linspace(0, 15, 301)))
    image = ring.imshow(
        speeds.T, origin="lower", extent=(0, 15, 0, RING_KM), aspect="auto", cmap="inferno", vmin=0
    )
    figure.colorbar(image, label="Speed (km/h)")
    ring.set(xlabel="Time (min)", ylabel="Distance (km)", title="A bump on a ring, simulated")
    shift = np.angle(np.fft.rfft(speeds[-1])[1] / np.fft.rfft(speeds[-2])[1]) / (2 * np.pi)
    print(
        f"After 15 minutes the speeds are {speeds[-1].min():.0f} to {speeds[-1].max():.0f} km/h, "
        f"and the wave moves at {-shift * RING_KM * 1200:.1f} km/h."
    )
    shares = np.linspace(0, 0.5, 26)
    rates = growth_map(motorway(), shares)
    density = densities(motorway(), shares[:, None], OCCUPANCIES[None]).sum(axis=-1)
    trucks = np.broadcast_to(100 * shares[:, None], rates.shape)
    levels = np.linspace(0, rates.max(), 9).round()[1:]
    bands = stability.contourf(density, trucks, rates, [1, *levels], cmap="Reds", extend="max")
    figure.colorbar(bands, label="Growth rate (1/h)")
    stability.set(xlabel="Density (veh/km/lane)", ylabel="Trucks (%)", title="Where waves grow")
    stability.set_xlim(0, 80)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corridors", nargs="*", type=Path, help="real roads with stop-and-go")
    parser.add_argument("--out", type=Path, default=Path("results/waves"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    args.out.mkdir(parents=True, exist_ok=True)

    picture().savefig(args.out / "waves.png", dpi=110)
    others = {
        "trucks": TRUCK,
        "calm cars": jt.Vehicle("calm", 7.5, 4, law=calm_law),
    }
    shares = np.array([0, 0.05, 0.1, 0.2, 0.4])
    bands = pd.concat({x: unstable_bands(motorway(other=y), shares) for x, y in others.items()})
    bands.to_csv(args.out / "stability.csv")
    print(bands.round(2).to_string(), flush=True)
    print("Recovered:", recover(np.random.default_rng(0)), flush=True)
    flows = {a: {d: discharge(a, d) for d in (50, 25, 12.5)} for a in (1.0, 0.99, 0.9)}
    print("Discharge over capacity, by d and α", pd.DataFrame(flows).round(3), sep="\n")
    for file in args.corridors:
        compare_with_road(file).to_csv(args.out / f"{file.name.split('.')[0]}.csv", index=False)


if __name__ == "__main__":
    main()
