"""The bounds hold the price between them, and are tight."""

import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from benchmarks.exact import formula
from tests.support import GBM, REFERENCE, assert_price, job, reference_job, solve

EARLY = [n for n, case in REFERENCE.items() if case["contract"]["kind"] in ("american", "bermudan")]
PUT = {"kind": "american", "right": "put", "strike": 100, "maturity": 1}
MONTHLY = {**PUT, "kind": "bermudan", "dates": 12}
HESTON = {"kind": "heston", "spot": 100, "rate": 0.05, "v0": 0.04, "kappa": 2, "theta": 0.04}
TWO_SKEWS = [[1, 0, -0.7, 0], [0, 1, 0, -0.7], [-0.7, 0, 1, 0], [0, -0.7, 0, 1]]
JUMPS = {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
JAIN = {"policy": "longstaff-schwartz", "martingale": "rogers"}


def assert_bracketed(result, exact=None, *, gap, slack=1e-6):
    """`slack` is the relative error of the exact price."""
    exact = float(result["reference"]) if exact is None else exact
    lower, upper = float(result["lower"]), float(result["upper"])
    errors = float(result["lower_std_error"]), float(result["upper_std_error"])
    target = json.loads(result.attrs["job"])["method"]["rmse"]
    assert result.attrs["status"] == ("converged" if result["rmse"] <= target else "wide_gap")
    assert max(*errors, upper - lower) <= gap
    assert lower - 4 * errors[0] <= exact * (1 + slack)
    assert upper + 4 * errors[1] >= exact * (1 - slack)
    assert abs(float(result["price"]) - exact) <= 4 * float(result["rmse"]) + slack * exact


@pytest.mark.parametrize("name", EARLY)
def test_every_reference_case_is_bracketed(name):
    several = name == "bermudan-max-call"
    result = solve(reference_job(name, rmse=0.003 if several else 0.0005))
    limits = {"gap": 0.005, "slack": 1e-4} if several else {"gap": 0.0005, "slack": 3e-6}
    assert_bracketed(result, REFERENCE[name]["price"], **limits)


@pytest.mark.parametrize("seed", range(6))  # benchmarks.american has more
def test_random_cases_agree_with_finite_differences(seed):
    rng = np.random.default_rng(seed)
    model = {
        "kind": "gbm",
        "spot": rng.uniform(70, 130),
        "rate": rng.uniform(-0.02, 0.1),
        "dividend": rng.uniform(-0.02, 0.1),
        "volatility": rng.uniform(0.05, 0.7),
    }
    contract = {**PUT, "right": ("put", "call")[seed % 2], "maturity": rng.uniform(0.1, 4)}
    if seed % 3:
        contract |= {"kind": "bermudan", "dates": int(rng.integers(2, 100))}
    result = solve(job(model, contract, seed, rmse=0.003, steps=None if seed % 3 else 256))
    assert_bracketed(result, gap=0.003 if seed % 3 else 0.03)


@pytest.mark.parametrize("methods", [{}, JAIN], ids=["fitted", "jain"])
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        ({"spot": 1000}, {}),
        ({"rate": 0}, {}),
        ({"rate": -0.02}, {"right": "call"}),
        ({"rate": -0.01, "dividend": -0.05, "spot": 90}, {}),
        ({"volatility": 0, "spot": 90}, {}),
        ({"spot": 90}, {"maturity": 0}),
        ({"dividend": 0.03}, {"right": "call", "strike": 0}),
        ({}, {"dates": 1}),
    ],
    ids=str,
)
def test_awkward_cases_are_bracketed(model, contract, methods):
    result = solve(job(GBM | model, MONTHLY | contract, rmse=0.01, **methods))
    assert_bracketed(result, gap=0.25 if methods else 0.01)


@pytest.mark.parametrize("methods", [{}, JAIN], ids=["fitted", "jain"])
def test_the_unit_of_currency_does_not_matter(methods):
    small = solve(job(GBM, MONTHLY, kind="mc", samples=2000, **methods))
    scaled = GBM | {"spot": 1e5}, MONTHLY | {"strike": 1e5}
    large = solve(job(*scaled, kind="mc", samples=2000, **methods))
    for name in ("lower", "upper", "lower_std_error", "boundary"):
        np.testing.assert_allclose(large[name], 1000 * small[name], rtol=1e-4)


def on_a_lattice(model, contract):
    """Two assets by backward induction, on a grid of two independent Brownian motions."""
    dates, rho, (a, b) = contract["dates"], model["correlation"][0][1], model["volatility"]
    h, axis = contract["maturity"] / dates, np.linspace(-6, 6, 601) * contract["maturity"] ** 0.5
    x, y = np.meshgrid(axis, axis)
    shocks = np.stack([a * x, b * (rho * x + np.sqrt(1 - rho**2) * y)], axis=-1)
    drift = model["rate"] - np.array(model["dividend"]) - np.array([a, b]) ** 2 / 2
    combine = {"max": np.max, "min": np.min}.get(contract["underlying"])
    step = gaussian_filter1d(np.eye(len(axis)), h**0.5 / np.diff(axis)[0], axis=0, truncate=6)
    value = np.zeros_like(x)
    for date in range(dates, 0, -1):
        prices = model["spot"] * np.exp(drift * date * h + shocks)
        price = combine(prices, axis=-1) if combine else prices @ contract["weights"]
        paid = (price - contract["strike"]) * (1 if contract["right"] == "call" else -1)
        value = np.exp(-model["rate"] * h) * step @ np.maximum(value, paid) @ step.T
    return value[300, 300]


@pytest.mark.parametrize(
    "terms",
    [
        {"right": "call", "underlying": "max"},
        {"right": "call", "underlying": "min"},
        {"right": "put", "underlying": "max"},
        {"right": "put", "underlying": "min"},
        {"right": "put", "underlying": "basket", "weights": [0.3, 0.7]},
        {"right": "call", "underlying": "basket", "weights": [1, -1], "strike": 5},
    ],
    ids=str,
)
def test_two_unlike_assets_agree_with_a_lattice(terms):
    model = GBM | {"spot": [105, 95], "volatility": [0.15, 0.35], "dividend": [0.1, 0.03]}
    model, contract = model | {"correlation": [[1, 0.4], [0.4, 1]]}, MONTHLY | {"dates": 4} | terms
    result = solve(job(model, contract, rmse=0.003, fit_samples=16_000))
    assert_bracketed(result, on_a_lattice(model, contract), gap=0.005, slack=1e-4)


def test_five_assets_of_which_three_are_worthless_price_as_two():
    case = REFERENCE["bermudan-max-call"]
    model = case["model"] | {"spot": [1, 100, 1, 1, 100], "volatility": 0.2, "dividend": 0.1}
    result = solve(job(model, case["contract"], rmse=0.01, fit_samples=10_000))
    assert_bracketed(result, 13.902, gap=0.02, slack=1e-4)


@pytest.mark.parametrize(
    ("model", "maturity", "gap"),
    [
        (GBM | {"spot": [100, 90, 110], "volatility": [0.2, 0.3, 0.25]}, 3, 0.004),
        (HESTON | {"spot": [100, 100], "xi": 0.3, "correlation": TWO_SKEWS}, 1, 0.05),
    ],
    ids=["three-unlike", "two-heston"],
)
def test_products_of_features_keep_the_bounds_close_on_several_assets(model, maturity, gap):
    call = MONTHLY | {"right": "call", "underlying": "max", "dates": 6, "maturity": maturity}
    method = {"kind": "mc", "samples": 1024, "steps": 12, "fit_samples": 16_000}
    result = solve(job(model | {"dividend": 0.1}, call, **method))
    assert 0 < result["upper"] - result["lower"] - 2 * result["scheme_bias"] < gap


@pytest.mark.parametrize(
    ("variance", "contract", "exact", "gap"),
    [  # extrapolated from three grids of QuantLib's FdHestonVanillaEngine
        pytest.param({"xi": 0.3, "rho": -0.7}, PUT, 6.0335, 0.01, marks=pytest.mark.long),
        ({"xi": 0.3, "rho": -0.7}, MONTHLY, 5.9911, 0.01),
        ({"xi": 1, "rho": -0.7, "kappa": 0.5}, MONTHLY, 4.0555, 0.01),  # Feller fails
        ({"xi": 1, "rho": -0.7, "kappa": 0.5}, PUT, 4.0854, 0.01),
    ],
)
def test_heston_agrees_with_finite_differences(variance, contract, exact, gap):
    result = solve(job(HESTON | variance, contract, rmse=0.01))
    assert_bracketed(result, exact, gap=gap, slack=2e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "terms", "exact"),
    [  # extrapolated from three grids of QuantLib's engines for Bates and for two assets
        (HESTON | JUMPS | {"kind": "bates", "xi": 0.3, "rho": -0.7}, {}, 7.385),
        (GBM | {"spot": [100, 100], "volatility": [0.2, 0.3]}, {"underlying": "min"}, 13.488),
    ],
    ids=["bates", "two-assets"],
)
def test_other_american_puts_agree_with_finite_differences(model, terms, exact):
    assert_bracketed(solve(job(model, PUT | terms, rmse=0.02)), exact, gap=0.02, slack=2e-4)


def test_the_bounds_allow_for_the_bias_of_long_steps():
    model = HESTON | {"rate": 0, "v0": 0.09, "kappa": 1, "xi": 0.6, "rho": -0.7}
    exact = formula(model, {**PUT, "kind": "european"})
    result = solve(job(model, MONTHLY | {"dates": 1}, rmse=0.002, steps=2))
    assert float(result["scheme_bias"]) > 10 * float(result["std_error"])
    assert_bracketed(result, exact, gap=1)


def test_the_bias_from_finitely_many_dates_is_estimated_on_the_high_side():
    result = solve(job(GBM, PUT, rmse=0.001, steps=32))
    bermudan = formula(GBM, MONTHLY | {"dates": 32})
    assert 1 < result["dates_bias"] / (result["reference"] - bermudan) < 2
    assert "not the gap" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("spot", "kind", "refinement"),
    [(100, "mc", 2), (75, "mlmc", 2), (100, "mlmc", 4), (125, "mlmc", 2)],
)
def test_jains_methods_are_true_bounds(spot, kind, refinement):
    contract = MONTHLY | {"dates": 50}
    method = {"kind": kind, "refinement": refinement, "rmse": 0.01, **JAIN}
    result = solve(job(GBM | {"spot": spot}, contract, **method))
    assert_bracketed(result, gap=0.11)
    assert float(result["lower"]) > float(result["reference"]) - 0.04
    assert (result.sizes["level"] > 1) == (result.sizes["upper_level"] > 1) == (kind == "mlmc")


def test_rogers_bound_has_its_known_value():
    result = solve(reference_job("bermudan-put-20", bound="upper", martingale="rogers", rmse=4e-4))
    assert_price(result, 1.2342, max_error=4e-4, error="std_error")


@pytest.mark.parametrize(("policy", "tolerance"), [("fitted", 0.1), ("longstaff-schwartz", 1)])
def test_the_boundary_is_where_waiting_is_worth_the_payoff(policy, tolerance):
    contract = MONTHLY | {"dates": 4}
    boundary = solve(job(GBM, contract, bound="lower", policy=policy, rmse=1))["boundary"]
    assert boundary["time"].values.tolist() == [0.25, 0.5, 0.75, 1]
    assert boundary[-1] == 100
    rest = contract | {"dates": 2, "maturity": 0.5}
    for side in (-1, 1):
        spot = boundary.sel(time=0.5).item() + side * tolerance
        waiting = formula(GBM | {"spot": spot}, rest)
        assert np.sign(waiting - (100 - spot)) == side


def test_the_boundary_does_not_depend_on_the_spot():
    keys = {"method": {"kind": "mc", "steps": 256, "samples": 2}}
    usual, *others = (solve("american-put", keys | {"model.spot": x}) for x in (20, 14, 25, 28))
    for own in others:
        assert own["boundary"].notnull().sum() > 40
        assert abs(own["boundary"] - usual["boundary"]).max() < 0.1


@pytest.mark.parametrize("seed", [1, 3])
def test_a_fit_stays_stable_where_the_drift_carries_prices_away_from_the_strike(seed):
    model = {"kind": "gbm", "spot": 100, "rate": 0.1, "volatility": 0.05}
    put = {"kind": "american", "right": "put", "strike": 100, "maturity": 10}
    assert_price(solve(job(model, put, seed=seed, rmse=0.002, steps=1024)), 0.45700, 0.012)
