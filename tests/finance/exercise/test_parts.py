"""The numerical parts of early exercise, each against something independent."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from benchmarks.exact import formula
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.finance.exercise.basis.banded import solve
from mlmc_dist.finance.exercise.basis.splines import Basis, Regression
from mlmc_dist.finance.exercise.expectation import expectation
from mlmc_dist.finance.exercise.loops import LoopTile
from mlmc_dist.finance.formulas.black_scholes import Lognormal
from mlmc_dist.finance.formulas.finite_difference import early_exercise_price
from mlmc_dist.noise.arithmetic import exponential, product, weighted_sum
from tests.support import REFERENCE

KNOTS = np.array([0.0, 1.0, 1.5, 1.7, 2.5, 4.0, 4.5, 7.0])
ONE_ASSET = [
    name
    for name, case in REFERENCE.items()
    if case["contract"]["kind"] in ("american", "bermudan") and "underlying" not in case["contract"]
]


def new_tile(width, samples=None):
    return LoopTile(Batch(0, "test", Series(Term(0)), 0, samples or width), width)


def test_loops_nest_and_run_backwards():
    tile, table, seen = new_tile(1), np.arange(5.0)[:, None], np.zeros((5, 1))
    total = tile.reset(tile.doubles())
    with tile.over(range(4, 0, -1)) as date:
        with tile.over(range(3)):
            tile.copy(weighted_sum(tile, [(1, total), (1, tile.row(table, date))]), total)
        tile.put(total, seen, date, -1)
    tile.run()
    assert seen.ravel().tolist() == [30, 27, 21, 12, 0]


@pytest.mark.parametrize("factors", [1, 2, 5])
def test_the_inner_rule_is_exact_for_a_cubic(factors):
    tile = new_tile(256)

    def cubic(z):
        total = weighted_sum(tile, [(1, row) for row in z])
        square = product(tile, total, total)
        return weighted_sum(tile, [(1, total), (2, square), (3, product(tile, square, z[0]))])

    estimate = expectation(tile, cubic, factors, rules=2)
    tile.run()
    np.testing.assert_allclose(estimate, 2 * factors, rtol=1e-9)


@pytest.mark.parametrize("factors", [1, 2, 5, 20])
def test_the_inner_rule_is_unbiased_for_any_function(factors):
    tile = new_tile(256, 100_000)

    def lognormal(z):
        return exponential(tile, weighted_sum(tile, [(0.6, z[0]), (0.6, z[-1])]))

    read = tile.measure(expectation(tile, lognormal, factors, rules=1))
    tile.run()
    std_error = np.sqrt(read().variance / read().samples)
    assert std_error < 0.004
    assert abs(read().mean - np.exp(0.72 if factors == 1 else 0.36)) < 4 * std_error


def test_the_splines_are_scipys():
    tile, coefficients = new_tile(200), np.random.default_rng(0).normal(size=(len(KNOTS) - 1, 1))
    price = np.linspace(KNOTS[1], KNOTS[-2], 200)
    value = Basis.at(tile, KNOTS, price, tile.constant(1.0, 1)).combine(tile, coefficients)
    tile.run()
    expected = BSpline(np.r_[-1, KNOTS, 8], coefficients[:, 0], 2)(price)
    np.testing.assert_allclose(value, expected, atol=1e-9)


def test_a_regression_carries_a_line_over_empty_cells_and_past_the_knots():
    tile, rng = new_tile(500), np.random.default_rng(0)
    seen, unseen = rng.uniform(1.6, 2.4, 500), np.linspace(-5, 12, 500)
    features = np.stack([np.ones(500), rng.normal(size=500)])
    regression = Regression(tile, KNOTS, 2, stiffness=0.03)
    regression.observe(Basis.at(tile, KNOTS, seen, features), 3 - 2 * seen + seen * features[1])
    value = Basis.at(tile, KNOTS, unseen, features).combine(tile, regression.coefficients())
    tile.run()
    np.testing.assert_allclose(value, 3 - 2 * unseen + unseen * features[1], atol=0.01)


def test_singular_normal_equations_still_give_the_least_squares_fit():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(40, 5)), rng.normal(size=40)
    design[:, 3] = design[:, 0] - design[:, 1]
    gram, solution = design.T @ design, np.empty(5)
    solve(np.array([np.pad(gram[i, i:], (0, i)) for i in range(5)]), design.T @ target, solution)
    np.testing.assert_allclose(design @ solution, design @ np.linalg.lstsq(design, target)[0])


@pytest.mark.parametrize("name", ONE_ASSET)
def test_finite_differences_give_the_reference_prices(name):
    price = formula(REFERENCE[name]["model"], REFERENCE[name]["contract"])
    assert price == pytest.approx(REFERENCE[name]["price"], abs=1e-6)


def test_finite_differences_give_the_perpetual_call():
    asset = Lognormal(spot=100, growth=(0.1 - 0.15) * 100, deviation=0.3 * 10)
    power = np.roots([0.045, -0.05 - 0.045, -0.1]).max()
    boundary = 100 * power / (power - 1)
    price = early_exercise_price(asset, 0.1 * 100, 100, 1, None, 2**18)
    assert price == pytest.approx((boundary - 100) * (100 / boundary) ** power, rel=1e-4)
