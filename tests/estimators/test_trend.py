"""Expensive corrections that do not fall, however small and noisy, and those that fall late."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import expensive
from mlmc_dist.estimators.bias import Continuation
from mlmc_dist.estimators.trend import Trend
from tests.estimators.ledgers import OWN, Row, levels

EXPENSIVE = replace(OWN, is_expensive=True, scale=None)


def runs(correction, seeds, **method):
    case = expensive.Case(lambda k, z: z[0] + correction(k, z[1]), math.nan, {"cost_order": 2}, ())
    lane = expensive.lane_of(case, rmse=0.05, **method)
    return [expensive.run(case, lane, seed)[0] for seed in range(seeds)]


@pytest.mark.parametrize(
    "correction",
    [
        lambda k, z: 1e-3 * 2**k * (1 + z),
        lambda k, z: 1e-3 * 1.5**k * (1 + 4 * z),
        lambda k, z: 1e-4 * k * k * (1 + z),
        lambda k, z: 1e-4 * 2**k,
        lambda k, z: 0.01 * k * (1 + 3 * z),
        lambda k, z: 1e-3 * 1.1**k * (1 + z),
        lambda k, z: 1e-3 * k * (1 + z),
    ],
    ids=["doubling", "noisy", "squares", "exact", "steady", "slowly growing", "tiny and steady"],
)
def test_small_corrections_that_do_not_fall_are_seldom_called_converged(correction):
    stopped = [x for x in runs(correction, 12) if x.status != "converged"]
    assert len(stopped) >= 11  # a fall is judged at 2.5 standard errors, in several rounds
    assert all(x.status == "max_level" and "do not fall" in x.warnings[0] for x in stopped)
    assert max(len(x.levels) for x in stopped) <= 7


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_level": 2}, "max_level"), ({"max_cost": 2e4}, "max_cost")]
)
def test_nor_are_they_under_a_limit(limit, status):
    assert {x.status for x in runs(lambda k, z: 1e-3 * 2**k * (1 + z), 5, **limit)} == {status}


def test_corrections_that_rise_and_then_fall_are_followed_to_their_limit():
    for estimate in runs(lambda k, z: 0.2 / (1 + 8.0 ** (k - 2)) * (1 + z), 8):
        assert estimate.status == "converged"
        assert abs(estimate.price) <= 4 * estimate.rmse
        assert len(estimate.levels) >= 4


@pytest.mark.parametrize(
    "correction",
    [lambda k, z: 1e-12 * 4**k * z, lambda k, z: 0.5 * 4.0**-k + 0.05 * (-1) ** k * z],
    ids=["rounding that grows", "means that fall in steady noise"],
)
def test_harmless_corrections_converge(correction):
    estimates = runs(correction, 16)
    assert {x.status for x in estimates} == {"converged"}
    assert math.sqrt(np.mean([x.price**2 for x in estimates])) <= 1.7 * 0.05  # its error is 18%
    assert np.median([len(x.levels) for x in estimates]) <= 6


def trend(variances, samples, mean=0.0):
    """Of corrections that each cost twice the last."""
    rows = (Row(mean, variance, samples) for variance in variances)
    return Trend(levels(Row(), *rows, hierarchy=EXPENSIVE)[1:], rmse=1.0)


@pytest.mark.parametrize(
    ("ratio", "samples", "is_open", "is_growing"),
    [
        (0.1, 16, False, False),
        (0.4, 16, True, False),
        (2.5, 16, True, False),
        (10, 16, False, True),
        (1.3, 128, True, False),
        (1.3, 256, False, True),
        (1.1, 256, False, False),
    ],
)
def test_a_change_in_the_mean_square_counts_beyond_its_noise(ratio, samples, is_open, is_growing):
    found = trend([1e-4, 1e-4 * ratio], samples)
    assert (found.is_open, found.is_growing) == (is_open, is_growing)


def test_an_open_trend_doubles_its_samples_up_to_a_limit():
    assert [set(trend([1, 1], n).wanted().values()) for n in (16, 200)] == [{32}, {256}]


def test_exact_corrections_that_are_steady_and_small_do_not_grow():
    assert not trend([0, 0], 256, mean=0.01).is_growing


@pytest.mark.parametrize(
    ("variances", "is_stalled"),
    [([1] * 6 + [8], True), ([1] * 6 + [3], False), ([1] * 5 + [8], False)],
)
def test_a_run_is_given_up_only_for_growth_that_is_long_and_certain(variances, is_stalled):
    found = trend(variances, 32)
    assert (found.is_growing, found.is_stalled) == (True, is_stalled)


def test_a_rare_event_on_a_coarser_level_counts_only_by_its_variance():
    rare = Row(0, 0.01, 10_000, kurtosis=1000)
    finest = levels(Row(), rare, Row(0, 1e-4, 8), hierarchy=EXPENSIVE)[-1]
    assert finest.allowance == pytest.approx(2 * 0.01 / 9)  # twice that of a third of the spread


def test_corrections_that_become_rarer_have_the_order_of_their_variance():
    rows = (Row(0, 0.1 / 2**k, 200, kurtosis=10 * 2**k) for k in range(3))
    assert Continuation(EXPENSIVE).order(levels(Row(), *rows, hierarchy=EXPENSIVE)) > 0.9
