"""Chi-square variates, against their distribution."""

import numpy as np
import pytest
from scipy import stats

from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.noise import chi_square
from mlmc_dist.noise.tile import Tile


@pytest.mark.parametrize("degrees", [0.08, 1, 7.5, 1e4])
def test_they_have_their_law(degrees):
    tile = Tile(Batch(0, "test", Series(Term(0)), 0, 1024), 1024)
    variates = chi_square.chi_squares(tile, degrees, 256)
    tile.run()
    for chance in (0.7, 0.9, 0.99):
        found = np.mean(variates < stats.chi2.ppf(chance, degrees))
        assert abs(found - chance) <= 4 * np.sqrt(chance * (1 - chance) / variates.size)


@pytest.mark.parametrize("degrees", [0, 1e-4, 0.08, 1, 7.5, 1e4])
def test_the_table_has_no_more_bias_than_single_precision(degrees):
    z = (np.arange(2**20) + 0.5) * 13.5 / 2**20 - 6.75
    weights, variates = stats.norm.pdf(z) * 13.5 / 2**20, z.astype(np.float32)
    chi_square._look_up(chi_square._quantiles(degrees), variates)
    mean = weights @ variates
    assert mean == pytest.approx(degrees, rel=5e-8, abs=1e-9)
    assert weights @ (variates - mean) ** 2 == pytest.approx(2 * degrees, rel=1e-6, abs=5e-8)
