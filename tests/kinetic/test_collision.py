from itertools import product

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import densities, model_of, quick_jit
from tests.kinetic.oracle import UNUSUAL, Dense, table, table_one

MODELS = {
    "one population": Dense([0, 40, 100], (3,), (5.0,), 0.8, 0.7, eta=3.0),
    "twelve classes": Dense(np.arange(12.0) ** 1.9, (7, 12, 1, 2), (4, 5, 9, 16), 0.6, 1.4),
    "own laws and rates": UNUSUAL,
}


def random_state(dense, seed, batch=(6,)):
    random = np.random.default_rng(seed)
    space = random.exponential(size=(*batch, len(dense.classes)))
    density = densities(dense.lengths, space, random.random(batch))
    f = random.random((*density.shape, len(dense.speeds))) * (dense.spread_evenly(1.0) > 0)
    return f * (density / f.sum(axis=-1))[..., None]


@pytest.mark.parametrize("dense", MODELS.values(), ids=MODELS)
def test_tables_follow_the_papers_case_rules(dense):
    pairs = list(product(range(len(dense.classes)), repeat=2))
    tables = quick_jit(lambda m: [jt.table_of_games(m, 0.37, p, q) for p, q in pairs])
    for (p, q), ours in zip(pairs, tables(model_of(dense)), strict=True):
        expected = table(dense.classes[p], dense.classes[q], *dense.chances(p, 0.37))
        np.testing.assert_allclose(ours, expected, atol=1e-15)
        np.testing.assert_allclose(np.sum(ours, axis=0), 1, atol=1e-15)


@pytest.mark.parametrize("dense", MODELS.values(), ids=MODELS)
def test_collision_equals_the_dense_tables_and_conserves_each_population(dense):
    f, field = random_state(dense, 0, (2, 3)), random_state(dense, 1, (3,))
    both = quick_jit(lambda model: (jt.collision(model, f), jt.collision(model, f, field)))
    change, meeting = jax.device_get(both(model_of(dense)))
    for index in np.ndindex(2, 3):
        scale = f[index].sum() ** 2
        np.testing.assert_allclose(change[index], dense.collision(f[index]), atol=1e-14 * scale)
        np.testing.assert_allclose(change[index].sum(axis=-1), 0, atol=1e-15 * scale)
        met = field[index[1]]
        expected, scale = dense.collision(f[index], met), f[index].sum() * met.sum()
        np.testing.assert_allclose(meeting[index], expected, atol=1e-14 * scale)


def test_collision_holds_nothing_larger_than_the_state():
    model = model_of(Dense(np.arange(200), (200, 150), (4.0, 12.0), 0.9))
    program = jax.make_jaxpr(jt.collision)(model, np.zeros((2, 200)))

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
            if "jaxpr" in equation.params:
                yield from sizes(equation.params["jaxpr"])

    assert 400 <= max(sizes(program)) <= 402


def test_populations_are_found_by_name_and_the_field_defaults_to_the_candidate():
    model = jt.Model.paper()
    assert jt.table_of_games(model, 0.3, "car", "truck").shape == (3, 3, 2)
    np.testing.assert_allclose(jt.table_of_games(model, 0.3, "truck"), table(2, 2, 0.7, 0))


def test_the_preset_is_table_one():
    ours, expected = jt.Model.paper(), model_of(table_one())
    assert (ours.names, ours.classes) == (("car", "truck"), (3, 2))
    np.testing.assert_array_equal(
        np.hstack(jax.tree.leaves(ours)), np.hstack(jax.tree.leaves(expected))
    )
