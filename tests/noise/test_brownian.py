import numpy as np
import pytest

from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile, tile_width
from tests.support import even_grid


def noise(steps, correlation, width=4096):
    tile = Tile(Batch(0, "", Series(Term(0)), 0, width), width)
    return Noise(tile, even_grid(steps, 2.0), np.array(correlation, float))


@pytest.mark.parametrize(
    "correlation",
    [[[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]], [[1, 1], [1, 1]], [[1, -1], [-1, 1]]],
)
def test_shocks_have_the_stated_correlation(correlation):
    motion = noise(64, correlation)
    shocks = motion.shocks
    motion.tile.run()
    np.testing.assert_allclose(np.cov(shocks.reshape(len(shocks), -1)), correlation, atol=0.012)


@pytest.mark.parametrize("coarse", [1, 3, 6])
def test_coarse_increments_are_sums_that_an_antithetic_path_keeps(coarse):
    motion = noise(12, np.eye(2), width=7)
    grid = even_grid(coarse, 2.0)
    sums, antithetic = motion.increments(grid).shocks, motion.antithetic(grid)
    backwards, depths = antithetic.shocks, antithetic.depths
    motion.tile.run()
    groups = motion.shocks.reshape(2, coarse, -1, 7)
    np.testing.assert_allclose(sums, groups.sum(axis=2), atol=1e-5)
    np.testing.assert_array_equal(backwards.reshape(groups.shape), groups[:, :, ::-1])
    np.testing.assert_array_equal(depths[0], motion.depths[12 // coarse - 1])


@pytest.mark.parametrize("samples", [1, 31, 64, 65, 2049, 10_007])
@pytest.mark.parametrize("numbers", [1, 100, 2**22])
def test_a_tile_measures_exactly_the_batch(samples, numbers):
    tile = Tile(Batch(0, "", Series(Term(0)), 0, samples), tile_width(samples, numbers))
    moments = tile.measure(tile.constant(3.0))
    tile.run()
    assert moments()[:3] == (samples, 3, 0)
