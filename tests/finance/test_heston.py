"""Heston's conditional schemes: against Fourier integrals, finite differences and `qe`."""

import math
from dataclasses import replace

import pytest

import mlmc_dist as md
from benchmarks.cases import HESTON as CASES
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Term
from mlmc_dist.job.study import Problem
from mlmc_dist.noise.arithmetic import affine
from mlmc_dist.results.report import record
from tests.finance.greeks.oracles import exact_greeks, exact_price
from tests.support import CALL, REFERENCE, assert_price, assert_same_mean, job, sample, solve

MILD, HARD = REFERENCE["heston-call"]["model"], CASES["andersen-1"]["model"] | {"rate": 0.03}
JUMPS = {"kind": "bates", "intensity": 2, "jump_mean": -0.05, "jump_std": 0.1}
CURVES = {key: {"times": [0.3, 2], "values": [0.01, 0.05]} for key in ("rate", "dividend")}
DIGITAL = CALL | {"kind": "digital", "strike": 103, "cash": 10}
BARRIER = CASES["heston-up-out"]["contract"]
MONTHLY = CALL | {"kind": "asian", "monitoring": 12}
EXCHANGE = {"kind": "exchange", "maturity": 1}


def pair(prices=0.0, variances=0.0):
    rows = [[1, prices, -0.6, 0], [prices, 1, 0, -0.5], [-0.6, 0, 1, variances]]
    keys = {"spot": [100, 95], "xi": [1, 0.5], "correlation": [*rows, [0, -0.5, variances, 1]]}
    return HARD | {"rho": None} | keys


def auto(model, contract, rmse, **keys):
    result = solve(job(model, contract, kind="auto", rmse=rmse, **keys))
    assert result.attrs["status"] == "converged"
    return result


def assert_agree(first, second):
    assert abs(first["price"] - second["price"]) <= 4 * math.hypot(first["rmse"], second["rmse"])


@pytest.mark.parametrize(
    ("name", "rmse", "most_steps"),
    [
        ("andersen-1", 0.02, 2e7),
        ("andersen-2", 0.02, 1e7),
        ("andersen-3", 0.02, 3e6),
        ("heston-up-out", 0.00124, 3e7),
        ("heston-up-out-correlated", 0.008, 2e7),
        ("heston-up-out-feller-broken", 0.02, 2e7),
        ("heston-down-out-feller-broken", 0.02, 2e7),
    ],
)
def test_hard_cases_are_right_and_cheap(name, rmse, most_steps):
    result = auto(CASES[name]["model"], CASES[name]["contract"], rmse)
    assert_price(result, CASES[name]["price"], rmse)
    assert result["cost"] <= most_steps


@pytest.mark.parametrize(
    ("model", "contract", "scheme"),
    [
        (MILD, CALL, "chi-square"),
        (MILD, MONTHLY, "qe"),
        (HARD, MONTHLY, "chi-square"),
        (HARD | JUMPS, BARRIER, "chi-square"),
        (MILD, BARRIER, "conditional-qe"),
        (MILD, BARRIER | {"barrier": 100.5}, "qe"),
        (MILD | {"xi": 0}, CALL, "conditional-qe"),
        (HARD | {"v0": 0, "theta": 0}, CALL, "qe"),
        (pair(prices=0.5), EXCHANGE, "chi-square"),
        (pair(variances=0.3), EXCHANGE, "qe"),
    ],
)
def test_the_default_scheme(model, contract, scheme):
    checked = md.Job(**job(model, contract, rmse=1))
    sampler = Problem.of(checked.model, checked.contract).sampler(Numerics())
    assert sampler.choices()["scheme"] == scheme


def test_a_subclass_that_adds_to_the_steps_keeps_to_qe():
    class Taxed(md.Heston):
        def evolve(self, state, noise, scheme):
            paths = super().evolve(state, noise, scheme)
            return [replace(x, values=affine(x.tile, x.values, 1, -0.1)) for x in paths]

        def declare(self, maturity):
            return super().declare(maturity)

    result = auto(Taxed(**MILD), CALL, 0.05)
    assert result["scheme"] == "qe"
    assert_price(result, exact_price(MILD | {"spot": 100 * math.exp(-0.1)}, CALL), 0.05)


def test_correlated_variances_cannot_be_drawn_exactly():
    with pytest.raises(md.JobError, match=r'"chi-square", which .* Use one of: qe'):
        md.Job(**job(pair(variances=0.3), EXCHANGE, rmse=1, scheme="chi-square"))


@pytest.mark.parametrize(
    "changes",
    [
        *({"kappa": 0}, {"kappa": 1e-6}, {"v0": 0}, {"kappa": 60}, {"rho": -1}),
        *({"rho": 1, "xi": 0.3}, {"xi": 0}, {"xi": 0.005}, {"xi": 1e-4, "theta": 0}),
        *({"xi": math.sqrt(0.08)}, {"xi": 5}, JUMPS, CURVES),
    ],
    ids=str,
)
def test_extreme_parameters_match_the_integral(changes):
    for contract in (CALL | {"right": "put"}, DIGITAL, DIGITAL | {"pays": "asset", "cash": 1}):
        rmse = 0.2 if "pays" in contract else 0.02
        result = auto(HARD | changes, contract, rmse)
        assert_price(result, float(result["reference"]), rmse)


@pytest.mark.parametrize("model", [HARD | JUMPS | CURVES, pair()], ids=["bates", "pair"])
def test_leaps_match_the_integral(model):
    result = auto(model, EXCHANGE if "correlation" in model else CALL, 0.02, treatment="plain")
    assert result["scheme"] == "chi-square"
    assert_price(result, float(result["reference"]), 0.02)


BARRIERS = {
    "in-put": BARRIER | {"right": "put", "knock": "down-in", "barrier": 90, "rebate": 2},
    "in-call": BARRIER | {"knock": "down-in", "barrier": 92, "strike": 85},
    "out-put": BARRIER | {"right": "put", "barrier": 108, "window": [0.25, 0.75]},
    "one-touch": {"kind": "barrier", "maturity": 1, "barrier": 110, "knock": "up-in", "cash": 5},
}


@pytest.mark.parametrize("name", BARRIERS)
@pytest.mark.parametrize("jumps", [{}, JUMPS], ids=["heston", "bates"])
def test_integrating_a_barrier_keeps_the_mean_of_its_bridges(jumps, name):
    """With no noise in the variance the two schemes have the same bridges, and no bias."""
    model = MILD | {"xi": 0, "v0": 0.09} | jumps
    integrated = sample(model, BARRIERS[name], Term(2, 0), 2**17, scheme="conditional-qe")
    plain = sample(model, BARRIERS[name], Term(2), 2**18, scheme="qe").fine
    assert_same_mean(integrated.fine, plain, 0.04)
    assert integrated.fine.variance < plain.variance


DIVIDEND = {"cash_dividends": {"times": [0.5], "values": [4]}}
NOTE = {"kind": "autocall", "maturity": 1, "dates": 2, "notional": 20, "coupon": 0.1}
NOTE |= {"coupon_level": 0.95, "trigger": 1.02, "protection": 0.8}
TRADES = {
    "monthly": (HARD, MONTHLY),
    "average": (HARD | JUMPS, MONTHLY | {"monitoring": "continuous"}),
    "lookback": (HARD, {"kind": "lookback", "right": "call", "maturity": 1, "strike": 105}),
    "barrier": (HARD | JUMPS, BARRIER),
    "double": (HARD, BARRIER | {"barrier": [85, 120], "knock": "double-out", "rebate": 1}),
    "dividend": (HARD | DIVIDEND, DIGITAL),
    "note": (pair(), NOTE),
    "correlated-note": (pair(prices=0.5), NOTE),
    "correlated-digital": (pair(prices=0.5), DIGITAL | {"underlying": "max"}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", TRADES)
def test_an_exact_variance_agrees_with_qe(name):
    assert_agree(*(auto(*TRADES[name], 0.05, scheme=x) for x in ("chi-square", "qe")))


@pytest.mark.parametrize("name", TRADES)
def test_its_levels_have_one_mean_whether_fine_or_coarse(name):
    as_coarse = sample(*TRADES[name], Term(2, 0), 2**17, scheme="chi-square").coarse
    assert_same_mean(
        sample(*TRADES[name], Term(0), 2**17, scheme="chi-square").fine, as_coarse, 0.05
    )


@pytest.mark.parametrize(
    ("model", "contract", "first", "order"),
    [(HARD, CALL, 5, 2), (HARD, MONTHLY, 4, 2), (HARD, BARRIER, 6, 1), (MILD, BARRIER, 5, 1.5)],
)
def test_corrections_fall_at_least_at_their_order(model, contract, first, order):
    coarser, finer = (sample(model, contract, Term(k, k - 1), 2**13) for k in (first, first + 2))
    found = math.log2(coarser.correction.variance / finer.correction.variance) / 2
    assert found >= order - 0.3


@pytest.mark.parametrize(
    ("model", "contract", "treatment", "kinds"),
    [
        (HARD, CALL, None, ["delta", "gamma", "rho"]),
        (HARD | JUMPS, DIGITAL, None, ["delta", "gamma", "rho"]),
        (HARD, CALL, "plain", ["delta", "gamma", "rho"]),
        (HARD, DIGITAL, "plain", ["delta"]),
    ],
)
def test_greeks_far_outside_fellers_condition(model, contract, treatment, kinds):
    found = record(auto(model, contract, 0.005, greeks=kinds, treatment=treatment))["greeks"]
    for name, exact in exact_greeks(model, contract, kinds, step=1e-3).items():
        assert found[name]["std_error"] <= (0.25 if name == "gamma" else 0.03) * abs(exact), name
        assert abs(found[name]["value"] - exact) <= 4 * found[name]["std_error"], name


@pytest.mark.parametrize("treatment", ["bridge", "plain"])
def test_theta_on_an_exact_variance(treatment):
    model = MILD | {"kappa": 1, "xi": 0.3, "v0": 0.09}
    result = auto(model, CALL, 0.01, greeks=["theta"], treatment=treatment)
    sooner, later = (exact_price(model, CALL | {"maturity": t}) for t in (0.999, 1.001))
    theta = record(result)["greeks"]["theta"]
    assert result["scheme"] == "chi-square"
    assert abs(theta["value"] - (sooner - later) / 0.002) <= 4 * theta["std_error"] <= 0.15


def test_randomised_levels_go_on_as_mlmc_for_a_digital_on_antithetic_steps():
    result = solve(job(MILD, DIGITAL, kind="unbiased", scheme="qe", rmse=0.03))
    assert result.attrs["status"] == "converged"
    assert 'went on as method.kind "mlmc"' in result.attrs["warnings"]
    assert abs(result["price"] - result["reference"]) <= 4 * result["rmse"] <= 0.12
