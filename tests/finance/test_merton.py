"""Merton's jump diffusion, against its series and against a simulation of another kind."""

import math

import numpy as np
import pytest

from benchmarks.exact import formula
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import PRICE, Moments
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import SOBOL, Batch, Series, Term
from mlmc_dist.job.kinds import CONTRACTS, MODELS
from mlmc_dist.job.study import Problem
from tests.support import CALL, REFERENCE, assert_same_mean

MERTON = REFERENCE["merton-call"]["model"]
PAIR = {**MERTON, "spot": [100, 95], "intensity": [2, 0], "correlation": [[1, 0.5], [0.5, 1]]}
EXOTICS = {
    name: REFERENCE[name]["contract"]
    for name in ("asian-call", "asian-geometric", "lookback-call", "down-out-call", "up-in-call")
}
EVERY = {
    **EXOTICS,
    "call": CALL,
    "digital": {**REFERENCE["digital"]["contract"], "cash": 20},
    "monthly": REFERENCE["down-out-monthly"]["contract"],
}


def sampler(model, contract, **numerics):
    return Problem.of(MODELS.read(model), CONTRACTS.read(contract)).sampler(Numerics(**numerics))


def sample(model, contract, term, samples, **numerics):
    batch = Batch(0, "test", Series(term), 0, samples)
    return sampler(model, contract, **numerics).sample(batch)[PRICE]


def test_the_series_gives_the_reference_price():
    found = formula(MERTON, CALL)
    assert found == pytest.approx(REFERENCE["merton-call"]["price"], rel=1e-6)


@pytest.mark.parametrize("name", ["call", "digital"])
@pytest.mark.parametrize(
    ("changes", "samples"),
    [
        ({}, 10**6),
        ({"volatility": 0, "dividend": 0.03}, 10**6),
        ({"intensity": 0.01, "jump_mean": -3}, 10**6),
        ({"intensity": 3, "jump_mean": 0.1, "jump_std": 0}, 10**6),
        ({"intensity": 400, "jump_mean": -0.002, "jump_std": 0.01}, 10**5),
    ],
    ids=["reference", "jumps-alone", "rare-ruin", "one-size", "frequent"],
)
def test_exact_steps_match_the_series(name, changes, samples):
    model = {**MERTON, **changes}
    exact = formula(model, EVERY[name])
    found = sample(model, EVERY[name], Term(1), samples, scheme="exact").fine
    assert_same_mean(found, found._replace(mean=exact, m2=0), 25 / math.sqrt(samples))


@pytest.mark.parametrize("name", EVERY)
def test_without_jumps_it_is_gbm_to_the_bit(name):
    gbm = sampler(REFERENCE["call"]["model"], EVERY[name])
    expected = gbm.sample(Batch(0, "test", Series(Term(2, 1)), 0, 1000))[PRICE]
    assert sample({**MERTON, "intensity": 0}, EVERY[name], Term(2, 1), 1000) == expected


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("scheme", ["milstein", "euler", "exact"])
@pytest.mark.parametrize("several", [False, True], ids=["one", "max"])
def test_a_level_has_one_mean_whether_fine_or_coarse(name, scheme, several):
    model = PAIR if several else {**MERTON, "intensity": 2}
    contract = {**EVERY[name], "underlying": "max"} if several else EVERY[name]
    numerics = {"scheme": scheme, "refinement": 2 if name == "monthly" else 3}
    as_coarse = sample(model, contract, Term(2, 0), 50_000, **numerics).coarse
    assert_same_mean(sample(model, contract, Term(0), 200_000, **numerics).fine, as_coarse, 0.15)


@pytest.fixture(scope="module")
def simulated():
    """Discounted payoffs from NumPy, on a fine grid whose extremes are shifted to stand for the
    continuous ones. It knows nothing of jump times or bridges."""
    rng, paths, steps = np.random.default_rng(0), 100_000, 200
    h, x = 1 / steps, np.zeros(paths)
    drift = 0.05 - 0.02 - math.expm1(-0.1 + 0.02)
    low, high, logs, prices = x, x, x, x
    for _ in range(steps):
        n = rng.poisson(h, paths)
        after = x + drift * h - 0.1 * n + 0.2 * np.sqrt(h + n) * rng.standard_normal(paths)
        logs, prices = logs + h * (x + after) / 2, prices + h * (np.exp(x) + np.exp(after)) / 2
        x, low, high = after, np.minimum(low, after), np.maximum(high, after)
    shift = 0.5826 * 0.2 * math.sqrt(h)
    low, high, call = np.exp(low - shift), np.exp(high + shift), np.maximum(np.exp(x) - 1, 0)
    paid = [np.maximum(prices - 1, 0), np.maximum(np.exp(logs) - 1, 0), np.exp(x) - low]
    paid += [call * (low > 0.85), call * (high > 1.25)]
    return {k: Moments.of(100 * math.exp(-0.05) * v) for k, v in zip(EXOTICS, paid, strict=True)}


@pytest.mark.parametrize("name", EXOTICS)
def test_path_dependent_prices_match_a_plain_simulation(name, simulated):
    level = 0 if sampler(MERTON, EXOTICS[name], scheme="exact").hierarchy().is_exact(0) else 4
    found = sample(MERTON, EXOTICS[name], Term(level), 500_000, scheme="exact").fine
    assert_same_mean(found, simulated[name], 0.075)


@pytest.mark.parametrize("name", ["asian-geometric", "lookback-call", "down-out-call"])
def test_one_exact_step_cut_at_its_jumps_has_no_bias(name):
    model = {**MERTON, "intensity": 4, "jump_std": 0.1, "jump_mean": -0.05}
    one = sample(model, EXOTICS[name], Term(0), 2_000_000, scheme="exact").fine
    many = sample(model, EXOTICS[name], Term(4), 1_000_000, scheme="exact").fine
    assert_same_mean(one, many, 0.03)


@pytest.mark.parametrize("name", ["digital", "asian-call", "lookback-call", "down-out-call"])
def test_jumps_do_not_slow_the_fall_of_the_variance(name):
    coarser, finer = (
        sample(MERTON, EVERY[name], Term(k, k - 1), 100_000).correction.variance for k in (4, 6)
    )
    assert math.log2(coarser / finer) / 2 > (1.2 if name in ("digital", "down-out-call") else 1.8)


def test_too_many_jumps_for_one_path_are_refused():
    with pytest.raises(JobError, match=r"model\.intensity is 100000, so one path has 1e\+06 jumps"):
        sampler({**MERTON, "intensity": 1e5}, {**CALL, "maturity": 10})


@pytest.mark.parametrize("name", ["lookback-call", "down-out-call"])
def test_sobol_points_leave_the_jumps_their_law(name):
    model = {**MERTON, "intensity": 4, "jump_std": 0.1, "jump_mean": -0.05}
    batch = Batch(0, "test", Series(Term(0), SOBOL), 0, 2**19)
    even = sampler(model, EXOTICS[name], scheme="exact").sample(batch)[PRICE].fine
    assert_same_mean(even, sample(model, EXOTICS[name], Term(0), 10**6, scheme="exact").fine, 0.04)
