"""Looks at one Brownian motion on grids of their own have its joint law."""

import numpy as np
import pytest

from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.shared import FactorGrid, shared_noise
from mlmc_dist.noise.tile import Tile

SAMPLES = 2**14
CORRELATIONS = {
    "partly": [[1, 0.7, -0.4], [0.7, 1, 0], [-0.4, 0, 1]],
    "perfectly": [[1, 1, -1], [1, 1, -1], [-1, -1, 1]],
}


def increments(correlation):
    """Each normal's factor, start, end and samples. Most times lie off the skeleton."""
    rng = np.random.default_rng(1)
    requests = [
        FactorGrid(factors, TimeGrid.through(rng.uniform(0, end, 30)).refined(2))
        for factors, end in (((0,), 2), ((1,), 1), ((2, 0), 1.5), ((1,), 0.2))
    ]
    tile = Tile(Batch(0, "test", Series(Term(0)), 0, SAMPLES), SAMPLES)
    shocks = [noise.shocks for noise in shared_noise(tile, np.array(correlation, float), requests)]
    tile.run()
    places = [
        (factor, *look.grid.times[k : k + 2])
        for look in requests
        for factor in look.factors
        for k in range(look.grid.steps)
    ]
    return *np.array(places).T, np.concatenate([own.reshape(-1, SAMPLES) for own in shocks])


@pytest.mark.parametrize("name", CORRELATIONS)
def test_two_steps_are_correlated_as_far_as_they_overlap(name):
    factors, starts, ends, normals = increments(correlation := CORRELATIONS[name])
    overlaps = (np.minimum.outer(ends, ends) - np.maximum.outer(starts, starts)).clip(min=0)
    between = np.array(correlation)[np.ix_(*[factors.astype(int)] * 2)]
    expected = between * overlaps / np.sqrt(np.outer(ends - starts, ends - starts))
    found = normals.astype(float) @ normals.T / SAMPLES
    errors = (found - expected) / np.sqrt((1 + expected**2) / SAMPLES)
    assert np.count_nonzero(np.triu(abs(expected) > 0.3, 1)) > 100
    assert abs(errors).max() < 5.5  # among 45,000 pairs
    assert np.sqrt(np.mean(errors**2)) < 1.05
