"""A histogram holds what the samples themselves would give, however they are cut and stored."""

import functools

import numpy as np
import pytest

from mlmc_dist.core.bins import Bins, Focus, bins_of
from mlmc_dist.core.histogram import Histogram, HistogramCodec, smooth_step
from mlmc_dist.core.quantity import Values, ValuesCodec

BINS = Bins(1, 0.3, 0.7, squares=True, foci=(Focus(1.0, 0.1, 2.0),), atoms=(0.0,))


def values(samples, fine=1, coarse=2, seed=0):
    rng = np.random.default_rng(seed)
    noise = 0.3 * rng.standard_normal((fine + coarse, samples))
    parts = np.maximum(rng.standard_normal(samples) + noise, 0)
    return Values(parts[:fine], parts[fine:])


@pytest.mark.parametrize(("fine", "coarse"), [(1, 0), (1, 1), (1, 2), (2, 4)])
def test_its_sums_are_those_of_the_corrections(fine, coarse):
    given = values(700, fine, coarse)
    sums, weights, parts = Histogram.of(BINS, given).sums(), given.weights, given.parts
    above = np.einsum("p,pse->se", weights, parts[..., None] > BINS.edges)
    for column, power in ((0, 1), (3, 2)):
        beyond = np.cumsum(sums.bins[:0:-1, column])[::-1]
        np.testing.assert_allclose(beyond, (above**power).sum(axis=0), atol=1e-9)
    (probes,), z = sums.by_focus, (parts - 0.3) / 0.7
    smooth = weights @ smooth_step(np.clip(parts - 1, -1, 1))
    for found, gaps in (
        (probes[0], weights @ np.maximum(parts - 1, 0) / 0.7),
        (probes[1] + probes[4], smooth),
        (sums.squares[1:, 0], weights @ z**2),
    ):
        np.testing.assert_allclose(found, [(gaps**k).sum() for k in (1, 2, 3, 4)], atol=1e-9)


def test_single_samples_merge_to_the_same_and_stay_bounded():
    given = values(2000)
    ones = (Values(given.fine[:, [k]], given.coarse[:, [k]]) for k in range(2000))
    merged = functools.reduce(Histogram.merge, (Histogram.of(BINS, one) for one in ones))
    assert merged.samples == 2000
    assert merged.pending.samples <= 256
    for ours, whole in zip(merged.sums(), Histogram.of(BINS, given).sums(), strict=True):
        np.testing.assert_allclose(ours, whole, atol=1e-8)


def test_batches_may_differ_in_their_parts():
    a, b = values(5, 1, 2), values(7, 2, 3, seed=1)
    merged = a.merge(b)
    expected = np.concatenate([x.weights @ x.parts**2 for x in (a, b)])
    np.testing.assert_allclose(merged.weights @ merged.parts**2, expected, atol=1e-12)


def test_they_are_stored_bit_for_bit():
    rows = [Histogram.of(BINS, values(300)).merge(Histogram.of(BINS, values(3, 1, 2, seed=1)))]
    rows.append(Histogram.of(BINS, values(4, 1, 0)))
    for row, read in zip(rows, HistogramCodec().decode(HistogramCodec().encode(rows)), strict=True):
        assert (read.bins, read.samples) == (BINS, row.samples)
        assert all(map(np.array_equal, read.sums(), row.sums()))
    (read,) = ValuesCodec().decode(ValuesCodec().encode([given := values(9)]))
    assert np.array_equal(read.parts, given.parts)
    assert bins_of(BINS.tag) == BINS
