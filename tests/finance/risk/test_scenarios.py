"""Every contract under every model: inner paths share their scenario's past, and nothing more."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ive

from mlmc_dist.core.moments import Component, moments_of
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.finance.risk.samplers import EXPOSURE
from mlmc_dist.job.loading import load_job
from tests.support import assert_same_mean, sample

_MARKET = {"spot": 100, "rate": 0.03}
_JUMPS = {"intensity": 3, "jump_mean": -0.05, "jump_std": 0.1}
_VARIANCE = {"v0": 0.05, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.6}
_SURFACE = {"times": [1], "spots": [60, 100, 160], "values": [[0.35, 0.22, 0.2]]}
MODELS = {
    "curves": {
        "kind": "gbm",
        "spot": 100,
        "rate": {"times": [0.3, 1], "values": [0.01, 0.04]},
        "volatility": {"times": [0.7, 1], "values": [0.3, 0.27]},
        "cash_dividends": {"times": [0.2, 0.8], "values": [2, 2]},
    },
    "merton": {"kind": "merton", **_MARKET, "volatility": 0.2, **_JUMPS},
    "bates": {"kind": "bates", **_MARKET, **_VARIANCE, **_JUMPS},
    "local": {"kind": "local", **_MARKET, "volatility": _SURFACE},
}
_CALL = {"right": "call", "strike": 100, "maturity": 1}
CONTRACTS = {
    "digital": {"kind": "digital", **_CALL, "cash": 20},
    "asian": {"kind": "asian", **_CALL},
    "lookback": {"kind": "lookback", "right": "put", "maturity": 1},
    "knock-in": {"kind": "barrier", **_CALL, "barrier": 92, "knock": "down-in", "rebate": 3},
    "corridor": {
        "kind": "barrier",
        "maturity": 1,
        "cash": 20,
        "barrier": [75, 125],
        "knock": "double-out",
        "window": [0.1, 1],
    },
    "cliquet": {"kind": "cliquet", "maturity": 1, "dates": 3, "notional": 100, "floor": 0},
    "autocall": {
        "kind": "autocall",
        "maturity": 1,
        "dates": [0.25, 0.5, 0.75],
        "notional": 100,
        "coupon": 0.02,
        "coupon_level": 0.9,
        "trigger": 1.05,
        "protection": 0.8,
        "memory": True,
    },
    "payoff": {"kind": "payoff", "function": lambda t, x: x.max(axis=0) - 100, "maturity": 1}
    | {"monitoring": 3},
}
LATER = {"kind": "forward", "strike": 100, "maturity": 1.5, "quantity": 1e-30}
"""It makes the paths outlast the other trades, which then see only a part of them."""


def cash(amount, maturity=1):
    sure = {"kind": "digital", "right": "call", "strike": 0, "maturity": maturity}
    return {**sure, "quantity": amount}


def sampler(model, trades, risk, **numerics):
    contract = {"kind": "book", "trades": trades}
    job = load_job({"model": model, "contract": contract, "risk": risk, "method": {"rmse": 1}})
    return job._problem("").sampler(Numerics(**numerics))


def cva(*times, **keys):
    return {"kind": "cva", "times": times, "hazard": 0.1, "recovery": 0, **keys}


def exposure(levels, term, samples):
    stats = levels.sample(Batch(1, "test", Series(term), 0, samples))
    return moments_of(stats, Component(EXPOSURE, 0))


def paired(test):
    by_model = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
    return pytest.mark.parametrize("contract", CONTRACTS.values(), ids=list(CONTRACTS))(
        by_model(test)
    )


@paired
def test_inner_paths_agree_once_all_has_happened(model, contract):
    levels = sampler(model, [contract, LATER], cva(1 - 1e-9, inner_samples=1))
    (valuation,), counts = levels.valuations, replace(levels.counts, order=1)
    parts = valuation.sample(Batch(1, "", Series(Term(1, 0)), 0, 300), counts, antithetic=False)
    first, second = parts.coarse
    assert first.std() > 2
    np.testing.assert_allclose(first, second, atol=0.02)


@paired
def test_the_mean_loss_is_zero_without_a_drift(model, contract):
    """V(0) has a past that is weighed, or drawn, apart from the scenario's."""
    levels = sampler(model, [contract, LATER], {"kind": "loss", "horizon": 0.4})
    loss = levels.sample(Batch(1, "test", Series(Term(0)), 0, 4000))["price"].fine
    assert abs(loss.mean) < 4 * math.sqrt(loss.variance / loss.samples) < 1.5


@pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
@pytest.mark.parametrize("name", ["asian", "lookback", "knock-in", "corridor", "cliquet"])
def test_the_exposure_of_an_option_is_its_price(model, name):
    levels = sampler(model, [CONTRACTS[name], LATER], cva(0.45, inner_samples=1), steps=36)
    scheme = levels.choices()["scheme"]
    alone = sample(model, CONTRACTS[name], Term(0), 20_000, scheme=scheme, steps=24).fine
    assert_same_mean(exposure(levels, Term(0), 20_000).fine, alone, max_std_error=0.2)


@pytest.mark.parametrize("name", ["merton", "bates", "local"])
def test_the_exposure_of_a_forward_is_a_call(name):
    """Inner paths that shared their futures too, or none of their pasts, would not give this."""
    forward = {"kind": "forward", "strike": 100 * math.exp(0.03 * 0.5), "maturity": 1}
    levels = sampler(MODELS[name], [forward], cva(0.5, inner_samples=64), steps=8)
    call = {"kind": "european", **_CALL, "maturity": 0.5}
    alone = sample(MODELS[name], call, Term(0), 10**5, scheme=levels.choices()["scheme"], steps=4)
    assert_same_mean(exposure(levels, Term(0), 8000).fine, alone.fine, max_std_error=0.15)


@pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
def test_a_scenario_has_touched_or_it_has_not(model):
    """Half of a no-touch's cash is then at stake where it has not. A weight would give less."""
    watch = {"kind": "barrier", "maturity": 1, "barrier": 88, "knock": "down-out"}
    watch |= {"window": [0, 0.5]}
    levels = sampler(model, [{**watch, "cash": 2}, cash(-1)], cva(0.5, inner_samples=1), steps=2)
    steps = {"steps": 2 * levels.valuations[0].coarsest.steps} if model["kind"] == "local" else {}
    alone = sample(model, {**watch, "cash": 1}, Term(0), 10**5, **steps).fine
    assert_same_mean(exposure(levels, Term(0), 40_000).fine, alone, max_std_error=0.003)


@pytest.mark.parametrize("name", ["bates", "local"])
def test_a_level_has_one_exposure_whether_fine_or_coarse(name):
    trades = [CONTRACTS["knock-in"], {"kind": "forward", "strike": 95, "maturity": 0.8}]
    levels = sampler(MODELS[name], trades, cva(0.5, inner_samples=1))
    term = exposure(levels, Term(1, 0), 20_000)
    assert_same_mean(exposure(levels, Term(0), 10**5).fine, term.coarse, max_std_error=0.15)
    assert_same_mean(exposure(levels, Term(1), 20_000).fine, term.fine, max_std_error=0.2)
    assert term.correction.variance < term.fine.variance / 10


NO_TOUCH = {"kind": "barrier", "cash": 1, "barrier": 90, "knock": "down-out", "maturity": 1}
AT_THE_END = cva(1 - 1e-9, inner_samples=1)


def pair(rho):
    matrix = [[1, rho], [rho, 1]]
    return {"kind": "gbm", "spot": [100, 100], "rate": 0, "volatility": 0.25, "correlation": matrix}


def stay_inside(first, second, rho):
    """The chance that two Brownian motions stay within these distances, each on one side, for a
    unit of time (Iyengar 1985)."""
    wedge, across = math.acos(-rho), (first - rho * second) / math.sqrt(1 - rho**2)
    radius, odd = math.hypot(across, second), np.arange(1, 200, 2)
    orders = odd * math.pi / wedge
    bessels = ive((orders + 1) / 2, radius**2 / 4) + ive((orders - 1) / 2, radius**2 / 4)
    terms = np.sin(orders * math.atan2(second, across)) / odd * bessels
    return radius * math.sqrt(2 / math.pi) * terms.sum()


@pytest.mark.parametrize(
    ("rho", "distances", "side"),
    [(0, (0.4, 0.4), -1), (0.6, (0.4, 0.4), 1), (0.9, (0.1, 0.05), -1)],
)
def test_two_barriers_are_touched_with_their_joint_law(rho, distances, side):
    """The exposure is the chance that both survive. The rate leaves the logarithms no drift."""
    first, second = 100 * np.exp(0.25 * np.array(distances) * [-1, side])
    other = {"barrier": second, "knock": "up-out" if side > 0 else "down-out", "asset": "2"}
    trades = [
        NO_TOUCH | {"barrier": first, "asset": "1"},
        NO_TOUCH | other,
        cash(-1) | {"asset": 1},
    ]
    levels = sampler(pair(rho) | {"dividend": -(0.25**2) / 2}, trades, AT_THE_END)
    both = exposure(levels, Term(0), 600_000).fine
    error = math.sqrt(both.variance / both.samples)
    assert abs(both.mean - stay_inside(*distances, -side * rho)) < 4 * error < 0.0016


@pytest.mark.parametrize("name", ["asian", "lookback", "corridor"])
def test_joint_bridges_of_a_basket_are_shared_and_keep_its_price(name):
    contract = CONTRACTS[name] | {"underlying": "basket", "weights": [0.7, 0.3]}
    trades = [contract, NO_TOUCH | {"asset": "1", "quantity": 1e-30}]
    levels = sampler(pair(-0.5), trades, AT_THE_END)
    alone = sample(pair(-0.5), contract, Term(0), 10**5, scheme="exact", steps=8).fine
    assert_same_mean(exposure(levels, Term(0), 10**5).fine, alone, max_std_error=0.06)
    (valuation,), counts = levels.valuations, replace(levels.counts, order=1)
    parts = valuation.sample(Batch(1, "", Series(Term(1, 0)), 0, 300), counts, antithetic=False)
    np.testing.assert_allclose(*parts.coarse, atol=0.02)
