"""Figure 3. One population relaxing with and without the well-balanced formulation.

Both runs start with the mass split evenly, and short of ρ by one part in 10¹². Round-off alone
would do the same to the unbalanced run, but with a sign that depends on the machine.
"""

from argparse import Namespace

import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_setup import by_panel, make, parse_flags
from plotting import BLUE, VERMILION

import jaxtraffic as jt

DENSITIES = (0.3, 0.5, 0.7)
MASS_ERROR = -1e-12
TOLERANCE = 5e-11
TIMES = np.linspace(0, 150, 301)


def relax_unbalanced(model: jt.Model, start: np.ndarray, density: float) -> np.ndarray:
    """Integrate dfⱼ/dt = Σ Aʲₕₖ fₕ fₖ − ρ fⱼ, whose loss term has the stored density ρ.

    The mass y = Σ fⱼ then obeys dy/dt = (y − ρ)y, for which y = ρ is unstable.
    """
    table = jt.table_of_games(model, density * model.lengths[0] / 1000)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(unbalanced_change),
        diffrax.Tsit5(),
        t0=TIMES[0],
        t1=TIMES[-1],
        dt0=None,
        y0=jnp.asarray(start[0]),
        args=(table, jnp.asarray(density)),
        saveat=diffrax.SaveAt(ts=TIMES),
        # Error control can't see a mass error below its tolerance, so short steps must follow it.
        stepsize_controller=diffrax.PIDController(
            rtol=TOLERANCE, atol=jnp.asarray(TOLERANCE * density), dtmax=jnp.asarray(0.5 / density)
        ),
        max_steps=2**14,
        throw=False,
    )
    if solution.result != diffrax.RESULTS.successful:
        raise jt.SolveError("The mass blew up.")
    return np.asarray(solution.ys)


def unbalanced_change(t: float, f: jnp.ndarray, args: tuple) -> jnp.ndarray:
    table, density = args
    return jnp.einsum("jhk,h,k->j", table, f, f) - density * f


def trajectories(density: float, mass_error: float = MASS_ERROR) -> pd.DataFrame:
    # With a length of 1 km the jam density is 1, as in the paper's figure.
    model = jt.Model([0, 1], [jt.Vehicle("car", 1000.0, 2)])
    start = np.full((1, 2), density * (1 + mass_error) / 2)
    unbalanced = relax_unbalanced(model, start, density)
    balanced = jt.relax(model, start, TIMES).ys
    columns = ["time", "balanced_f1", "balanced_f2", "unbalanced_f1", "unbalanced_f2"]
    values = np.column_stack([TIMES, np.squeeze(balanced), np.squeeze(unbalanced)])
    return pd.DataFrame(values, columns=columns)


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    tables = {f"ρ = {density}": trajectories(density) for density in DENSITIES}
    figure = Figure(figsize=(9, 3.4))
    for axes, (title, table) in zip(
        figure.subplots(1, 3, sharey=True), tables.items(), strict=True
    ):
        for form, name, line in [
            ("balanced", "well balanced", "-"),
            ("unbalanced", "not well balanced", "--"),
        ]:
            for j, state, colour in [(1, "Stopped", VERMILION), (2, "Moving", BLUE)]:
                label = f"{state}, {name}"
                axes.plot(table["time"], table[f"{form}_f{j}"], line, color=colour, label=label)
        axes.set(title=title, xlabel="Time (1 / (η × jam density))")
    figure.axes[0].set_ylabel("Density in the class / jam density")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure, by_panel(tables)


if __name__ == "__main__":
    make("figure_3", draw, parse_flags(__doc__))
