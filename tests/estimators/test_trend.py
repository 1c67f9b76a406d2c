"""Dear corrections that do not fall, however small and noisy, and those that fall late."""

import math

import numpy as np
import pytest

from benchmarks import thrift


def runs(correction, seeds, **method):
    case = thrift.Case(lambda k, z: z[0] + correction(k, z[1]), math.nan, {"cost_order": 2}, ())
    lane = thrift.lane_of(case, rmse=0.05, **method)
    return [thrift.run(case, lane, seed)[0] for seed in range(seeds)]


@pytest.mark.parametrize(
    "correction",
    [
        lambda k, z: 1e-3 * 2**k * (1 + z),
        lambda k, z: 1e-3 * 1.5**k * (1 + 4 * z),
        lambda k, z: 1e-4 * k * k * (1 + z),
        lambda k, z: 1e-4 * 2**k,
        lambda k, z: 0.01 * k * (1 + 3 * z),
    ],
    ids=["doubling", "noisy", "squares", "exact", "steady"],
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
