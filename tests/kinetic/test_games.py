"""A table of games of one's own, on a rule that the paper's tables can't express."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import central_differences, densities, quick_jit
from tests.kinetic.oracle import Dense, closing

SPEEDS, VEHICLES = [0, 30, 70, 110], [jt.Vehicle("car", 4, 4), jt.Vehicle("truck", 12, 3)]
TIMES = np.array([0, 0.01, 0.1])


def leaping(share):
    """Of those that speed up, this `share` gain two classes. Nobody passes a truck."""

    def games(meeting):
        h, k, top, P, Q = meeting.candidate, meeting.field, meeting.top, meeting.P, meeting.Q
        if h > k:
            return {k: 1} if meeting.field_name == "truck" else {h: P, k: 1 - P}
        down = max(h - 1, 0) if h == k else h
        up = [(min(h + 1, top), (1 - share) * P), (min(h + 2, top), share * P)]
        return [*up, (down, Q), (h, 1 - P - Q)]

    return games


def dense_at(x):
    """The same rule, as changes to the paper's tables."""

    def edit(table, field, P):
        top = len(table) - 1
        for h, k in np.ndindex(table.shape[1:]):
            if h > k and field == 1:
                table[:, h, k] = np.arange(top + 1) == k
            elif h <= k and h + 2 <= top:
                table[h + 1 : h + 3, h, k] += [-x[0] * P, x[0] * P]
        return table

    return Dense(SPEEDS, (4, 3), (4, 12), *x[1:], rate=closing, edit=edit)


def test_tables_collisions_trajectories_and_equilibria_follow_the_rule_with_derivatives():
    density = densities((4, 12), [3, 1], 0.4)
    x, f = np.array([0.4, 0.85, 0.8]), dense_at([0, 1, 1]).spread_evenly(density)
    field = f * [[0.5, 1, 2, 1], [2, 0.5, 1, 0]]

    def ours(x):
        model = jt.Model(SPEEDS, VEHICLES, *x[1:], rate=closing, games=leaping(x[0]))
        path = jt.relax(model, f, TIMES, max_steps=512).ys
        found = jt.collision(model, f, field), path, jt.equilibrium(model, density).f
        table = jt.table_of_games(model, 0.4, "car", "truck")
        return sum(np.sum(y[..., 2]) for y in found), (found, table)

    def reference(x):
        dense = dense_at(x)
        return dense.collision(f, field), dense.trajectory(f, TIMES), dense.equilibrium(density)

    gradient, (found, table) = quick_jit(jax.grad(ours, has_aux=True))(x)
    for values, expected in zip(found, reference(x), strict=True):
        np.testing.assert_allclose(values, expected, atol=1e-8 * density.sum())
    differences = central_differences(lambda x: sum(y[..., 2].sum() for y in reference(x)), x)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)
    assert table.shape == (4, 4, 3)
    assert table[2, 0, 0] == pytest.approx(0.4 * 0.85 * (1 - 0.4**0.8))


@pytest.mark.parametrize(
    ("games", "message"),
    [
        (
            lambda m: [(0, 1.5 - 2 * m.P), (1, 2 * m.P - 0.5)],
            r"at occupancy 0.8: 'car' in class 0 meeting 'car' in class 0 .*\[1.1, -0.1\]",
        ),
        (lambda m: [(0, 1), (1, m.candidate * m.P)], r"'car' in class 1 meeting .*\[1, 0.2\]"),
        (lambda m: [(m.candidate + 1, 1)], "to class 2. Keep outcomes from 0 to meeting.top"),
        (lambda m: [m.P, 1 - m.P], "must return pairs"),
        (lambda m: [(0.5, 1)], "must return pairs"),
        (lambda m: [(0, m.speeds)], "must return pairs"),
        (lambda m: None, "must return pairs"),
    ],
)
def test_a_rule_that_is_no_probability_is_an_error_that_names_the_meeting(games, message):
    with pytest.raises(jt.InputError, match=message):
        jt.table_of_games(jt.Model([0, 100], [jt.Vehicle("car", 5, 2)], games=games), 0.8)


def delta_rule(m):
    """Gain one step with chance P, and otherwise take the lower of the two speeds."""
    return [(min(m.candidate, m.field), 1 - m.P), (min(m.candidate + 1, m.top), m.P)]


def test_the_delta_model_has_its_closed_form_through_the_transition_and_drives_a_road():
    model = jt.Model([0, 40, 80, 120], [jt.Vehicle("car", 5.0, 4)], games=delta_rule)
    s = np.array([0.3, 0.499, 0.5, 0.501, 0.6, 0.9])
    lowest, gap = [0 * s], 2 * s - 1  # R = s and P = 1 − s.
    for _ in range(3):
        lowest.append((gap + np.sqrt(gap**2 + 4 * s * (1 - s) * lowest[-1])) / (2 * s))
    shares = np.diff([*lowest, 1 + 0 * s], axis=0).T
    f = jt.equilibrium(model, 200 * s[:, None]).f[:, 0]
    np.testing.assert_allclose(f / (200 * s[:, None]), shares, atol=1e-9)

    ring = jt.Scenario(length_km=2, minutes=2, ring=True, initial_density=[[120.0]])
    speed = shares[4] @ np.array([0, 40, 80, 120])
    np.testing.assert_allclose(jt.simulate(model, ring).speed[-1], speed, rtol=0.002)


def test_a_rule_of_any_operations_is_tabulated_as_if_called_once_for_each_meeting():
    network = eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0))

    def rule(m, weight):
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(1), m.field))
        learned = network(jnp.stack([m.occupancy, m.speeds[m.candidate] / 100]))
        looped = jax.lax.fori_loop(0, m.field, lambda _, x: x * m.P, weight)
        x = jax.nn.sigmoid(noise + learned + jax.lax.cond(m.P > 0.5, jnp.sin, jnp.cos, looped))
        return {0: 1} if m.candidate > m.field else [(m.top, x), (m.candidate, 1 - x)]

    def ours(weight):
        model = jt.Model([0, 40, 100], [jt.Vehicle("car", 5, 3)], games=lambda m: rule(m, weight))
        return jt.table_of_games(model, 0.25)

    def one_by_one(weight):
        table, values = jnp.zeros((3, 3, 3)), map(jnp.array, (0.75, 0.0, 0.25, [0.0, 40, 100]))
        meeting = jt.Meeting(0, 0, 2, "car", "car", *values)
        for h, k in np.ndindex(3, 3):
            outcomes = rule(meeting._replace(candidate=h, field=k), weight)
            for j, chance in outcomes.items() if h > k else outcomes:
                table = table.at[j, h, k].add(chance)
        return table

    found, expected = (quick_jit(partial(jax.jvp, f))((0.7,), (1.0,)) for f in (ours, one_by_one))
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_the_program_of_a_rule_does_not_grow_with_the_classes():
    def length(n):
        model = jt.Model(np.arange(n), [jt.Vehicle("car", 5, n)], games=leaping(0.4))
        return jax.jit(jt.table_of_games).lower(model, 0.3).as_text().count("\n")

    assert length(12) < 1.2 * length(4)
