import numpy as np
import pytest
from scipy import special, stats

from mlmc_dist.core.terms import REPLICATES, Batch, Series, Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise import sobol
from mlmc_dist.noise.bridge_construction import build_increments, construction
from mlmc_dist.noise.generator import PRECISION
from mlmc_dist.noise.tile import Tile


def uniforms(points, dimensions, start=0, seed=0):
    """By dimension, point and randomisation."""
    samples = points * REPLICATES
    tile = Tile(Batch(seed, "", Series(Term(0), "sobol"), start * REPLICATES, samples), samples)
    normals = tile.normals(dimensions)
    tile.run()
    return special.ndtr(normals.astype(float)).reshape(dimensions, points, REPLICATES)


def test_direction_numbers_give_scipys_points():
    engine, first = stats.qmc.Sobol(sobol.DIMENSIONS, scramble=False, bits=32), 2**19 + 2**18
    engine.random(1)
    engine.fast_forward(first - 1)
    for index, theirs in enumerate(engine.random(64), first):
        bits = [bit for bit in range(32) if (index ^ index >> 1) >> bit & 1]
        digits = np.bitwise_xor.reduce(sobol.directions()[:, bits], axis=1)
        ours = (digits[:, None] >> np.arange(32) & 1) @ 0.5 ** np.arange(1, 33)
        np.testing.assert_array_equal(ours, theirs)


def test_the_normal_quantile():
    bits = np.unique(np.geomspace(1, 2**31, 50_000).astype(np.uint32) - 1)
    bits = np.concatenate([bits, ~bits])
    normals = np.empty(len(bits), np.float32)
    sobol.to_normals(bits, normals)
    np.testing.assert_allclose(normals, special.ndtri((bits + 0.5) / 2**32), rtol=3e-7)


def test_the_quantiles_rounding_averages_out():
    rng = np.random.default_rng(0)
    bits = (np.arange(2**22) * 2**10 + rng.integers(2**10, size=2**22)).astype(np.uint32)
    normals, exact = np.empty(len(bits), np.float32), special.ndtri((bits + 0.5) / 2**32)
    sobol.to_normals(bits, normals)
    assert abs(np.mean((normals - exact) * exact)) < PRECISION / 10


def test_every_randomisation_is_a_net():
    x = uniforms(64, 100)
    assert (np.sort((x * 64).astype(int), axis=1) == np.arange(64)[:, None]).all()
    squares = (x[0] * 8).astype(int) * 8 + (x[1] * 8).astype(int)
    assert (np.sort(squares, axis=0) == np.arange(64)[:, None]).all()


def test_a_later_batch_continues_the_same_points():
    np.testing.assert_array_equal(uniforms(27, 5, start=37), uniforms(64, 5)[:, 37:])


def test_each_point_is_uniform_and_its_coordinates_independent():
    x = np.concatenate([uniforms(4, 140, seed=seed)[:, 3] for seed in range(200)], axis=1)
    assert min(stats.kstest(row, "uniform").pvalue for row in x) > 1e-4 / len(x)
    assert abs(np.corrcoef(x)[np.triu_indices(len(x), 1)]).max() < 5 / np.sqrt(x.shape[1])


def test_errors_fall_like_those_of_owens_scrambling_and_are_near_normal():
    def errors(points):
        means = [np.exp(uniforms(points, 1, seed=seed)[0]).mean(axis=0) for seed in range(30)]
        return np.concatenate(means) - (np.e - 1)

    few, many = errors(16), errors(1024)
    assert np.log(few.var() / many.var()) / np.log(64) == pytest.approx(3, abs=0.1)
    assert stats.kurtosis(many, fisher=False) < 6


@pytest.mark.parametrize("steps", [2, 3, 8, 13, 100])
@pytest.mark.parametrize("power", [1, 4], ids=["even", "uneven"])
def test_the_bridge_is_a_rotation_whose_first_number_ends_the_path(steps, power):
    grid = TimeGrid.through(3 * np.linspace(0, 1, steps + 1) ** power)
    out = np.empty((steps, steps), np.float32)
    identity = np.eye(steps, dtype=np.float32).reshape(steps, 1, steps)
    build_increments(identity, 0, *construction(grid), np.empty((steps + 1, steps)), out)
    np.testing.assert_allclose(out @ out.T, np.eye(steps), atol=1e-6)
    np.testing.assert_allclose(grid.roots @ out, np.sqrt(3) * np.eye(steps)[0], atol=1e-6)
