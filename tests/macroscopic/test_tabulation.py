import jax
import numpy as np
import pytest

from jaxtraffic.macroscopic.solver.tabulation import mixture_grid, simplex_corners


@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_corners_are_near_and_average_to_the_mixture(count):
    random = np.random.default_rng(0)
    grid = mixture_grid(count)
    # Absent populations and the grid's own points are the ties.
    sparse = random.random((200, count)) * (random.random((200, count)) < 0.6)
    sparse = sparse[sparse.any(axis=1)]
    shares = np.vstack([sparse / sparse.sum(axis=1, keepdims=True), grid])
    index, weights = map(np.asarray, jax.vmap(lambda x: simplex_corners(x, len(grid)))(shares))
    assert weights.min() > -1e-12
    np.testing.assert_allclose(np.einsum("nk,nkp->np", weights, grid[index]), shares, atol=1e-12)
    assert np.abs(grid[index] - shares[:, None]).max() <= 2 * grid[grid > 0].min() + 1e-12
