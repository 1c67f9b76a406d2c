import functools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlmc_dist as md
from mlmc_dist.core.moments import Moments, TermMoments, VectorCodec, accumulate


def exact_sums(values):
    exact = [Fraction(value) for value in values]
    mean = sum(exact) / len(exact)
    return [float(mean), *(float(sum((x - mean) ** k for x in exact)) for k in (2, 3, 4))]


def assert_close(moments, values):
    mean, m2, m3, m4 = exact_sums(values)
    assert moments.samples == len(values)
    assert moments.mean == pytest.approx(mean, rel=1e-13, abs=1e-13)
    assert moments.m2 == pytest.approx(m2, rel=1e-6, abs=1e-20)
    assert moments.m3 == pytest.approx(m3, abs=1e-6 * math.sqrt(m2 * m4) + 1e-20)
    assert moments.m4 == pytest.approx(m4, rel=1e-6, abs=1e-20)


@given(st.lists(st.lists(st.integers(-1000, 1000), max_size=40), min_size=1, max_size=6))
def test_merged_groups_have_the_moments_of_their_union(groups):
    groups = [np.array(group) / 7 for group in [[1], *groups]]
    merged = functools.reduce(Moments.merge, map(Moments.of, groups))
    assert_close(merged, np.concatenate(groups))


def test_a_huge_mean_does_not_swamp_a_small_variance():
    values = 1e9 + np.random.default_rng(0).exponential(size=3000)
    running = np.zeros(5)
    for tile in values.reshape(6, -1):
        accumulate(tile, 2900, running)
    assert_close(Moments.from_running(running), values[:2900])


def test_values_that_are_all_alike_have_a_variance_of_exactly_zero():
    parts = [Moments.of(np.full(size, 53.23248)) for size in (1, 777, 4096)]
    merged = functools.reduce(Moments.merge, parts)
    assert merged == (4874, 53.23248, 0, 0, 0)
    assert math.isnan(merged.kurtosis)


def test_variance_and_kurtosis_are_the_usual_ones():
    values = np.random.default_rng(1).lognormal(size=1000)
    moments = Moments.of(values)
    assert moments.variance == pytest.approx(values.var(ddof=1))
    assert moments.kurtosis == pytest.approx(stats.kurtosis(values, fisher=False))


def test_counts_stay_exact_beyond_double_precision():
    big = Moments(2**60 + 1, 1.0, 2.0**60, 0.0, 3 * 2.0**60)
    merged = big.merge(big)
    assert merged.samples == 2**61 + 2
    assert (merged.variance, merged.kurtosis) == pytest.approx((1, 3))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("position", [0, 500, 999])
def test_one_value_that_is_not_finite_shows(bad, position):
    values = np.ones(1000)
    values[position] = bad
    assert not math.isfinite(Moments.of(values).mean)


@pytest.mark.parametrize("cuts", [[32], [1, 2, 40], list(range(1, 96))], ids=len)
def test_merged_vectors_have_the_moments_of_each_component(cuts):
    fine, coarse = 1e3 + np.random.default_rng(0).exponential(size=(2, 3, 96))
    batches = map(TermMoments.of, np.split(fine, cuts, 1), np.split(coarse, cuts, 1))
    merged = functools.reduce(TermMoments.merge, batches).component(1)
    for side, values in zip(merged.sides, (fine - coarse, fine, coarse), strict=True):
        assert_close(side, values[1])


@pytest.mark.parametrize("shape", [(), (3,)], ids=["number", "vector"])
def test_single_quasi_random_samples_merge_to_the_mean_of_each_randomisation(shape):
    fine, coarse = np.random.default_rng(0).exponential(size=(2, 96, *shape))
    singles = (TermMoments.of_one([fine[k], coarse[k]], k) for k in range(96))
    merged = functools.reduce(TermMoments.merge, singles)
    assert np.allclose(merged.replicates, (fine - coarse).reshape(3, 32, *shape).mean(axis=0))
    assert np.allclose(merged.coarse.variance, coarse.var(axis=0, ddof=1))


def test_vectors_of_any_size_come_back_from_a_checkpoint():
    values, codec = np.random.default_rng(0).normal(size=(5, 64)), VectorCodec()
    rows = [TermMoments.of(values), TermMoments.of(values[:2], values[2:4])]
    rows.append(TermMoments.of_one(values[:2], index=3))
    np.testing.assert_equal(codec.decode(codec.encode(rows)), rows)


def test_vectors_of_two_sizes_are_refused():
    with pytest.raises(md.SamplingError, match="had 2 values in one sample and 3 in another"):
        TermMoments.of(np.ones((2, 4))).merge(TermMoments.of(np.ones((3, 4))))
