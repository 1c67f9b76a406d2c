"""A user's model, against formulas."""

import math

import numpy as np
import pytest
from scipy.stats import ncx2, norm

import mlmc_dist as md
from mlmc_dist import parts
from tests.parts.documented import cell, gap_price, source
from tests.support import CALL, assert_price, job, solve


def square_root_call(spot=100, sigma=2):
    """Schroder's formula for the manual's model, at β = ½."""
    k = 2 * 0.05 / (sigma**2 * math.expm1(0.05))
    x, y = 2 * k * spot * math.exp(0.05), 2 * k * 100
    return spot * ncx2.sf(y, 4, x) - 100 * math.exp(-0.05) * ncx2.cdf(x, 2, y)


def test_the_manuals_model_has_its_price_and_its_delta(cev):
    result = solve(job(cev, CALL, kind="auto", rmse=0.02, greeks=["delta"]))
    assert_price(result, square_root_call(), 0.02)
    delta = (square_root_call(100.01) - square_root_call(99.99)) / 0.02
    assert abs(result["greek_value"].item() - delta) < 4 * result["greek_std_error"].item() < 0.02


def test_its_kind_works_in_a_grid(cev):
    model = {"kind": "cev", "spot": 100, "rate": 0.05}
    result = solve(job(model, CALL, rmse=0.1) | {"grid": {"model.sigma": [1, 3]}})
    for k, sigma in enumerate([1, 3]):
        point = result.isel({result["price"].dims[0]: k})
        assert_price(point, square_root_call(sigma=sigma), 0.1)


def test_it_has_the_greeks_of_black_and_scholes():
    class Lognormal(parts.Model):
        kind: str = "lognormal"
        volatility: float

        def drift(self, t, x):
            return self.rate * x

        def diffusion(self, t, x):
            return self.volatility * x

        def declare(self):
            return parts.smooth(self.volatility)

    vega, rho = 100 * norm.pdf(0.35), 100 * math.exp(-0.05) * norm.cdf(0.15)
    exact = {"delta": norm.cdf(0.35), "vega": vega, "rho": rho, "theta": -0.1 * vega - 0.05 * rho}
    model = Lognormal(spot=100, rate=0.05, volatility=0.2)
    result = solve(job(model, CALL, rmse=0.05, greeks=list(exact)))
    for name, value in exact.items():
        found = result.sel(greek=name)
        error = found["greek_std_error"]
        assert abs(found["greek_value"] - value) < 4 * error < 0.1 * abs(value)


def test_a_system_has_components_that_contracts_do_not_see():
    class Stochastic(parts.Model):
        kind: str = "stochastic"

        def start(self):
            return [self.spot, 0.04]

        def factor_correlation(self):
            return [[1, -0.6], [-0.6, 1]]

        def drift(self, t, x):
            return [self.rate * x[0], 2 * (0.05 - x[1])]

        def diffusion(self, t, x):
            root = np.sqrt(np.maximum(x[1], 0))
            return [root * x[0], 0.3 * root]

    heston = md.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, xi=0.3, rho=-0.6)
    call = {**CALL, "strike": 125}  # whose price depends on the correlation
    exact = float(solve(job(heston, call, rmse=1))["reference"])
    assert_price(solve(job(Stochastic(spot=100, rate=0.03), call, rmse=0.05)), exact, 0.05)
    with pytest.raises(md.JobError, match="greeks"):
        solve(job(Stochastic(spot=100), call, rmse=1, greeks=["delta"]))


def test_it_prices_a_users_contract(gap):
    model = cell(source("CEV"))(spot=100, rate=0.05, sigma=0.2, beta=1)
    assert_price(solve(job(model, gap, rmse=0.2)), gap_price(), 0.2)


def test_its_start_begins_with_its_spot(cev):
    class Shifted(type(cev)):
        def start(self):
            return 1.0

    with pytest.raises(md.JobError, match=r"Begin it with model\.spot"):
        md.Job(**job(Shifted(spot=100, sigma=2), CALL, rmse=1))
