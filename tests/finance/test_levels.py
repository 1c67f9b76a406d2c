"""Each model, scheme and contract, one term at a time."""

import math

import numpy as np
import pytest

from mlmc_dist.core.terms import Term
from tests.support import CALL, GBM, REFERENCE, assert_same_mean, sample

BARRIER = {**REFERENCE["down-out-call"]["contract"], "barrier": 92}
DIGITAL = {**REFERENCE["digital"]["contract"], "cash": 20}
ASIAN, LOOKBACK = REFERENCE["asian-call"]["contract"], REFERENCE["lookback-call"]["contract"]
CONTRACTS = {
    "european": (CALL, "bridge"),
    "digital": (DIGITAL, "bridge"),
    "digital-plain": (DIGITAL, "plain"),
    "asian": (ASIAN, "bridge"),
    "asian-plain": (ASIAN, "plain"),
    "asian-geometric": ({**ASIAN, "average": "geometric", "right": "put"}, "bridge"),
    "asian-dates": ({**ASIAN, "monitoring": 3}, "bridge"),
    "lookback": (LOOKBACK, "bridge"),
    "lookback-fixed": ({**LOOKBACK, "strike": 105}, "bridge"),
    "lookback-shifted": (LOOKBACK, "shifted"),
    "lookback-dates": ({**LOOKBACK, "monitoring": 3}, "bridge"),
    "barrier": (BARRIER, "bridge"),
    "barrier-far": ({**BARRIER, "barrier": 85}, "bridge"),
    "barrier-up-in": ({**BARRIER, "barrier": 120, "knock": "up-in"}, "bridge"),
    "barrier-shifted": (BARRIER, "shifted"),
    "barrier-plain": (BARRIER, "plain"),
    "barrier-dates": ({**BARRIER, "monitoring": 3}, "bridge"),
}
HESTON = {**REFERENCE["heston-call"]["model"], "kappa": 1, "xi": 0.5}
PAIR, HESTON_PAIR = REFERENCE["margrabe"]["model"], REFERENCE["heston-exchange"]["model"]
STEPPED = [
    *((GBM, scheme) for scheme in ("euler", "tamed", "milstein", "antithetic", "exact")),
    *((HESTON, scheme) for scheme in ("qe", "euler", "milstein", "antithetic")),
]


def assert_telescopes(model, contract, fine, coarse, **numerics):
    as_coarse = sample(model, contract, Term(fine, coarse), 100_000, **numerics).coarse
    below = Term(coarse, coarse - 1 if coarse else None)
    assert_same_mean(sample(model, contract, below, 100_000, **numerics).fine, as_coarse, 0.11)


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize(("model", "scheme"), STEPPED, ids=[f"{m['kind']}-{s}" for m, s in STEPPED])
def test_a_level_has_one_mean_whether_fine_or_coarse(model, scheme, name):
    contract, treatment = CONTRACTS[name]
    assert_telescopes(model, contract, 2, 1, scheme=scheme, treatment=treatment)


@pytest.mark.parametrize("name", ["digital", "asian", "lookback", "barrier"])
@pytest.mark.parametrize(("fine", "coarse", "refinement"), [(4, 0, 2), (1, 0, 3), (3, 1, 3)])
def test_also_across_a_gap_and_for_any_refinement(name, fine, coarse, refinement):
    contract, term = CONTRACTS[name][0], Term(fine, coarse)
    as_coarse = sample(GBM, contract, term, 2_000_000 // fine, refinement=refinement).coarse
    alone = sample(GBM, contract, Term(coarse), 2_000_000, refinement=refinement).fine
    assert_same_mean(alone, as_coarse, 0.025)


@pytest.mark.parametrize("name", ["european", "digital", "asian", "lookback", "barrier"])
@pytest.mark.parametrize("model", [PAIR, HESTON_PAIR], ids=["gbm", "heston"])
@pytest.mark.parametrize(
    "underlying",
    [{"underlying": "max"}, {"underlying": "min"}, {"underlying": "basket", "weights": [0.7, 0.3]}],
    ids=lambda keys: keys["underlying"],
)
def test_also_on_several_assets(model, name, underlying):
    assert_telescopes(model, {**CONTRACTS[name][0], **underlying}, 3, 1)


@pytest.mark.parametrize("scheme", ["qe", "euler", "antithetic"])
def test_also_for_an_exchange(scheme):
    assert_telescopes(HESTON_PAIR, {"kind": "exchange", "maturity": 1}, 2, 1, scheme=scheme)


# Levels 0 to 6, measured with the R package mlmc 2.1, and the accuracy of those figures.
GILES = {
    "call": ([196, 0.148, 0.0429, 0.0119, 0.00319, 0.00083, 0.00021], 0.03, 2),
    "asian-call": ([59.6, 0.249, 0.0376, 0.00635, 0.00124, 0.00027, 0.000064], 0.03, 2),
    "lookback-call": ([184, 1.41, 0.489, 0.147, 0.0397, 0.0104, 0.00266], 0.03, 2),
    "digital": ([0, 0.202, 1.93, 1.27, 0.556, 0.211, 0.0788], 0.03, 1.5),
    "down-out-call": ([190, 0.172, 0.160, 0.150, 0.048, 0.0126, 0.0036], 0.1, 1.5),
}


@pytest.mark.parametrize("name", GILES)
def test_milstein_variances_match_an_independent_implementation(name):
    published, accuracy, beta = GILES[name]
    terms = [Term(level, level - 1 if level else None) for level in range(7)]
    found = [sample(GBM, REFERENCE[name]["contract"], term, 10**6).correction for term in terms]
    for moments, variance in zip(found, published, strict=True):
        noise = 3 * math.sqrt(moments.kurtosis / moments.samples) if variance else 0
        assert moments.variance == pytest.approx(variance, rel=accuracy + noise, abs=0)
    slope = -np.polyfit(range(3), np.log2([moments.variance for moments in found[4:]]), 1)[0]
    assert slope == pytest.approx(beta, abs=0.4 if "out" in name else 0.2)


@pytest.mark.parametrize(
    ("scheme", "least", "most"),
    [("euler", 0.9, 1.2), ("milstein", 0.9, 1.2), ("antithetic", 1.5, 2.1), ("qe", 1.5, 2.1)],
)
def test_an_antithetic_path_raises_hestons_order(scheme, least, most):
    """In theory from 1 to between 3/2, for a payoff with a kink, and 2, for a smooth one."""
    exchange = REFERENCE["heston-exchange"]["contract"]
    coarser, finer = (
        sample(HESTON_PAIR, exchange, Term(k, k - 1), 50_000, scheme=scheme).correction.variance
        for k in (6, 8)
    )
    assert least < math.log2(coarser / finer) / 2 < most


@pytest.mark.parametrize("refinement", [2, 3, 5])
@pytest.mark.parametrize("name", ["asian-geometric-monthly", "down-out-monthly"])
def test_monitoring_dates_do_not_depend_on_the_refinement(name, refinement):
    case = REFERENCE[name]
    found = sample(
        GBM, case["contract"], Term(1, 0), 400_000, scheme="exact", refinement=refinement
    )
    assert found.correction.variance < 1e-3  # rounding may move a path across the barrier
    assert_same_mean(found.fine, found.fine._replace(mean=case["price"], m2=0), 0.025)


@pytest.mark.parametrize("name", ["lookback-call", "down-out-call"])
def test_the_shift_removes_most_of_a_grids_bias(name):
    case = REFERENCE[name]
    plain, shifted = (
        sample(GBM, case["contract"], Term(4), 4_000_000, treatment=treatment, scheme="exact").fine
        for treatment in ("plain", "shifted")
    )
    assert abs(shifted.mean - case["price"]) < abs(plain.mean - case["price"]) / 4


def test_the_corrections_of_a_near_barrier_do_not_come_back_on_fine_levels():
    near = {**BARRIER, "barrier": 99}
    correction = sample(GBM, near, Term(9, 8), 50_000).correction
    assert abs(correction.mean) < 3e-4  # a bridge in the price itself gives 2.4e-3
