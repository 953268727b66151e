"""A million random mixtures, each answer checked against the dense tables of games in NumPy.

An answer is right if no class is negative, a Newton step on the dense equations is shorter than
`BOUND`, and the equilibrium is stable. Half of the occupancies lie close to the transition.
"""

import jax
import numpy as np
from timing import case, publish, start

import jaxtraffic as jt

CLASSES = [(3, 2), (4, 3), (8, 6), (16, 12), (12, 9, 7, 3)]
BATCHES, BATCH, PART = 10, 20_000, 250
BOUND = 1e-8
"""As a fraction of each population."""


def table_pieces(model: jt.Model) -> np.ndarray:
    """(3, M, cuts, n, n): the net chance that a meeting takes the candidate down across a cut.

    It is the first piece, plus P times the second and Q times the third. All are whole numbers.
    """
    n, corners = len(model.speeds), []
    for alpha, s in [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)]:
        road = jt.Model(model.speeds, model.vehicles, alpha)
        each = [np.asarray(jt.table_of_games(road, s, name, 0)) for name in road.names]
        corners.append([np.pad(x, [(0, n - size) for size in x.shape]) for x in each])
    first, *others = np.array(corners).cumsum(axis=2)[:, :, :-1]
    return np.array([first - np.tri(n - 1, n)[:, :, None], *(x - first for x in others)])


def distances(model: jt.Model, pieces: np.ndarray, f: np.ndarray) -> np.ndarray:
    """How far each of the distributions is from an equilibrium. Infinite for an unstable one."""
    (count, populations, n), density = f.shape, f.sum(axis=2)
    s, alpha = density @ np.asarray(model.lengths) / 1000, float(model.alpha)
    chances = np.stack([s**0, alpha * (1 - s ** float(model.gamma)), (1 - alpha) * s], axis=1)
    g, weights = f / density[..., None], density / density.sum(axis=1, keepdims=True)
    field = np.einsum("bp,bpk->bk", weights, g)

    def contracted(tables: np.ndarray, vector: np.ndarray) -> np.ndarray:
        weighted = (chances[:, :, None] * vector[:, None]).reshape(count, -1)
        product = weighted @ np.moveaxis(tables, -1, 1).reshape(3 * n, -1)
        return product.reshape(count, n - 1, -1)

    # Minus the Jacobian of the flows by the cumulative fractions. The differences are taken of
    # whole numbers, since near the transition even round-off in a zero would change its stability.
    flow = np.empty((count, populations, n - 1))
    matrix = np.empty((count, populations, n - 1, populations, n - 1))
    for p in range(populations):
        tables = pieces[:, p]
        flow[:, p] = np.einsum("bjh,bh->bj", contracted(tables, field), g[:, p])
        by_field = contracted(np.diff(tables).swapaxes(-1, -2), g[:, p])
        matrix[:, p] = by_field[:, :, None] * weights[:, None, :, None]
        matrix[:, p, :, p] += contracted(np.diff(tables, axis=-2), field)
    cuts = (np.arange(1, n) < np.array(model.classes)[:, None]).ravel()
    matrix = matrix.reshape(count, cuts.size, -1)[:, cuts][..., cuts]
    step, stable = eliminate(matrix, flow.reshape(count, -1)[:, cuts])
    return np.where(stable & (f >= 0).all(axis=(1, 2)), np.abs(step).max(axis=0), np.inf)


def eliminate(matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solutions, and whether all pivots are positive, which for these flows is stability."""
    a, x = np.moveaxis(matrix, 0, -1).copy(), rhs.T.copy()
    for k in range(len(x)):
        factors = a[k + 1 :, k] / a[k, k]
        a[k + 1 :, k + 1 :] -= factors[:, None] * a[k, k + 1 :]
        x[k + 1 :] -= factors * x[k]
    for k in reversed(range(len(x))):
        x[k] = (x[k] - np.sum(a[k, k + 1 :] * x[k + 1 :], axis=0)) / a[k, k]
    return x, (np.diagonal(a) > 0).all(axis=1)


def draw(classes: tuple[int, ...], batch: int) -> tuple[jt.Model, np.ndarray]:
    """α is 1, near 1 or anything, in turn."""
    alpha = [1.0, 1 - 10 ** random.uniform(-12, -1), random.random()][batch % 3]
    model = case(classes, alpha, gamma := random.uniform(0.3, 3))
    offsets = random.choice([-1, 1], BATCH // 2) * 10 ** random.uniform(-6, -1, BATCH // 2)
    transition = max(1 - 0.5 / alpha, 0.1) ** (1 / gamma)
    s = np.concatenate([random.random(BATCH // 2), transition * (1 + offsets)])
    space = random.dirichlet(np.ones(len(classes)), BATCH) * random.permutation(s)[:, None]
    return model, 1000 * space / np.asarray(model.lengths)


out, records, random = start(__doc__), [], np.random.default_rng(0)
solve = jax.jit(jt.equilibrium)
for classes in CLASSES:
    pieces, found = table_pieces(case(classes)), []
    for batch in range(BATCHES):
        model, density = draw(classes, batch)
        result = jax.device_get(solve(model, density))
        answers = result.f[result.converged]
        found += [distances(model, pieces, x) for x in np.array_split(answers, BATCH // PART)]
    errors = np.concatenate(found)
    records.append(
        {
            "classes": str(classes),
            "mixtures": BATCHES * BATCH,
            "not_converged": BATCHES * BATCH - len(errors),
            "wrong": int(np.sum(~(errors <= BOUND))),
            "largest_error": errors.max(),
        }
    )
# The check must be able to fail: everyone at top speed in a jam is an equilibrium, but unstable.
alone = case((3,), alpha=1.0)
if np.isfinite(distances(alone, table_pieces(alone), np.array([[[0.0, 0, 200]]]))).any():
    raise SystemExit("The check took an unstable equilibrium for a right answer.")
publish(records, out / "million.csv")
