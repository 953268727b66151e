"""A corridor's measured stop-and-go waves, beside those that its fitted model can have."""

from itertools import product
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.signal import detrend

import jaxtraffic as jt

WINDOW_S, SPACING_KM = 1800, 1.0
"""Half an hour holds a few waves, and they take about three minutes to go a kilometre."""
QUEUED_BELOW, LEAST_CORRELATION = 60.0, 0.7
WAVE_SPEEDS = np.linspace(5, 60, 221)
ETAS, LOOK_AHEADS_M = np.geomspace(3, 1000, 36), np.geomspace(5, 400, 20)
WAVELENGTHS_KM = np.geomspace(0.3, 10, 12)


def measured_waves(data: jt.Observations) -> pd.DataFrame:
    """A row for each half hour in which a queue's speeds repeat a kilometre further upstream.

    The delay of best correlation gives the wave's speed. The ratio of the two standard deviations,
    over that delay, gives its growth rate.
    """
    km = data.stations["position_km"].sort_values()
    speed, density = (
        data.table.pivot_table(name, "time", "station").interpolate(limit=2)
        for name in ("speed_km_h", "density_veh_km")
    )
    width = round(WINDOW_S / data.interval_s)
    hours, records = np.arange(len(speed)) * data.interval_s / 3600, []
    for upstream, start in product(km.index, range(0, len(speed) - width, width // 3)):
        if (ahead := km[km >= km[upstream] + SPACING_KM]).empty:
            continue
        window, distance = slice(start, start + width), ahead.iloc[0] - km[upstream]
        earlier = speed[ahead.index[0]].to_numpy()[window]
        delayed = hours[window] + distance / WAVE_SPEEDS[:, None]
        later = np.interp(delayed, hours, speed[upstream], right=np.nan)
        usable = np.isfinite(later).all(axis=1) & (later.mean(axis=1) < QUEUED_BELOW)
        if not (earlier.mean() < QUEUED_BELOW and usable.any()):
            continue
        earlier, later = detrend(earlier), detrend(later[usable])
        correlations = later @ earlier / (width * later.std(axis=1) * earlier.std())
        if correlations[best := correlations.argmax()] > LEAST_CORRELATION:
            wave = WAVE_SPEEDS[usable][best]
            rows = np.searchsorted(hours, delayed[usable][best][0]) + np.arange(width)
            # The rows themselves, since interpolating between them would smooth the wave.
            spread = detrend(speed[upstream].ffill().to_numpy().take(rows, mode="clip")).std()
            records.append(
                {
                    "density": density[ahead.index[0]].iloc[window].mean(),
                    "speed": wave,
                    "growth": np.log(spread / earlier.std()) * wave / distance,
                }
            )
    return pd.DataFrame(records, columns=["density", "speed", "growth"])


def model_waves(fit: jt.Fit, densities: np.ndarray) -> pd.DataFrame:
    """For each η, d and density: the fastest-growing small wave's growth and upstream speed."""
    uniform = densities[:, None, None] * np.asarray(fit.mixture())

    @jax.jit
    def rates(eta: float, look_ahead_m: float) -> jax.Array:
        return jt.growth_rate(
            fit.model, uniform, wavelength_km=WAVELENGTHS_KM, look_ahead_m=look_ahead_m, eta=eta
        )

    records = []
    for eta, d in product(ETAS, LOOK_AHEADS_M):
        for density, sigma in zip(densities, np.asarray(rates(eta, d)), strict=True):
            best = sigma.real.argmax()
            speed = sigma.imag[best] * WAVELENGTHS_KM[best] / (2 * np.pi)
            records.append((eta, d, density, sigma.real[best], speed, WAVELENGTHS_KM[best]))
    return pd.DataFrame(records, columns=["eta", "d", "density", "growth", "speed", "wavelength"])


def compare_with_road(file: Path) -> pd.DataFrame:
    """Print the answer, and return each (η, d) with how it does.

    One passes if small waves grow at the three quartiles of the densities at which real ones do,
    not at half the critical density, and move within 25% of the measured speed at the median.
    """
    data = jt.read(file)
    waves = measured_waves(data)
    growing = waves[waves["growth"] > 0]
    if growing.empty:
        raise SystemExit(f"{file} shows no growing stop-and-go waves.")
    quartiles, speed = growing["density"].quantile([0.25, 0.5, 0.75]), waves["speed"].median()
    fit = jt.fit(data)
    light = fit.estimates["critical_density"].value / 2
    print(
        f"\n{file.stem}: {len(waves)} windows, waves at {speed:.1f} km/h. {len(growing)} grow, "
        f"at a median {growing['growth'].median():.1f}/h, at {quartiles.round().tolist()} "
        f"veh/km/lane. The fit's wave speed is {fit.estimates['wave_speed'].value:.1f} km/h."
    )
    found = model_waves(fit, np.array([light, *quartiles])).set_index(["density", "eta", "d"])
    found = found.sort_index()
    table = found.loc[quartiles[0.5]].copy()
    table["grows"] = np.all([found.loc[x, "growth"] > 0 for x in quartiles], axis=0)
    table["light_is_stable"] = found.loc[light, "growth"] < 0
    table["speed_matches"] = (table["speed"] / speed - 1).abs() < 0.25
    unstable = table[table["grows"] & table["light_is_stable"]]
    print(
        f"Of {len(table)} pairs, {len(unstable)} grow in the queues alone, and "
        f"{unstable['speed_matches'].sum()} of those have the speed too."
    )
    for title, rows in [
        ("In the queues alone", unstable),
        ("All", unstable.query("speed_matches")),
    ]:
        shown = rows.reset_index()[["eta", "d", "growth", "speed", "wavelength"]]
        print(title, shown.agg(["min", "median", "max"]).round(1), sep="\n")
    if len(passed := unstable.query("speed_matches")):
        eta, d = passed.index[np.argsort(passed["growth"].to_numpy())[len(passed) // 2]]
        print_grown_wave(fit, quartiles[0.5], eta, d)
    return table.reset_index()


def print_grown_wave(fit: jt.Fit, density: float, eta: float, look_ahead_m: float) -> None:
    """What a small wave of 2 km becomes in an hour, on a ring of that length."""
    model, cells = fit.model, round(4 * 2000 / look_ahead_m)
    start = density * (1 + 0.05 * np.sin(2 * np.pi * np.arange(cells) / cells))
    f0 = jt.equilibrium(model, start[:, None] * np.asarray(fit.mixture())).f
    ring = jt.evolve(model, f0, [0, 0.99, 1], length_km=2, look_ahead_m=look_ahead_m, eta=eta)
    f = ring.ys.sum(axis=2)
    speeds = np.asarray(f @ model.speeds / f.sum(axis=-1))
    turn = np.angle(np.fft.rfft(speeds[2])[1] / np.fft.rfft(speeds[1])[1]) / (2 * np.pi)
    print(
        f"With η = {eta:.0f} and d = {look_ahead_m:.0f} m, the grown wave has speeds of "
        f"{speeds[2].min():.0f} to {speeds[2].max():.0f} km/h, and moves upstream at "
        f"{200 * turn:.1f}."
    )
