"""Jobs whose samples look healthy while they miss part of the price."""

import math
import tracemalloc

import pytest

import mlmc_dist as md
from mlmc_dist.core.terms import Term
from tests.support import CALL, GBM, REFERENCE, assert_price, job, sample, solve

HESTON, DIGITAL = REFERENCE["heston-call"]["model"], CALL | {"kind": "digital"}
ON_MAX = REFERENCE["down-out-call"]["contract"] | {"underlying": "max"}


def assert_exact(source, max_error):
    result = solve(source)
    assert_price(result, result["reference"].item(), max_error)


def test_a_barrier_that_only_both_assets_together_can_cross():
    """The second asset stays at 100, so the max never falls to the barrier."""
    model = GBM | {"spot": [100, 100], "volatility": [0.2, 0], "rate": 0}
    result = solve(job(model, ON_MAX | {"barrier": 99}, rmse=0.5))
    assert_price(result, solve(job(GBM | {"rate": 0}, rmse=1))["reference"].item(), 0.5)


def test_or_is_refused_if_no_grid_could_tell():
    with pytest.raises(md.JobError, match=r"contract\.barrier is 99\.99.*monitoring"):
        md.Job(**job(GBM | {"spot": [100, 100]}, ON_MAX | {"barrier": 99.99}, rmse=0.5))


def test_a_call_whose_mean_lies_in_rare_paths():
    assert_exact(job(GBM | {"volatility": 1}, CALL | {"maturity": 8}, kind="auto", rmse=2), 2)
    hopeless = solve(job(GBM | {"volatility": 2}, CALL | {"maturity": 10}, kind="auto", rmse=1))
    assert hopeless.attrs["status"] == "too_costly"


def test_hestons_exploding_moments_are_refused_for_a_call_and_harmless_to_a_put():
    model = HESTON | {"v0": 0.09, "theta": 0.09, "kappa": 0.5, "xi": 1, "rho": 0.8}
    with pytest.raises(md.JobError, match="no moment of order"):
        md.Job(**job(model, CALL | {"maturity": 5}, rmse=2))
    assert_exact(job(model, CALL | {"maturity": 5, "right": "put"}, rmse=0.3), 0.3)


def test_a_jump_that_is_rare_and_large():
    model = GBM | {"kind": "merton", "intensity": 1e-4, "jump_mean": -3, "jump_std": 0.1}
    grid = {"seed": list(range(8))}
    result = solve(job(model, CALL | {"right": "put"}, kind="auto", rmse=0.002, grid=grid))
    assert (abs(result["price"] - result["reference"]) < 4 * result["rmse"]).all()


def test_a_rare_payoff_that_a_negative_rate_magnifies():
    model, contract = GBM | {"rate": -0.1, "dividend": -0.1}, {"strike": 1500, "maturity": 30}
    assert_exact(job(model, DIGITAL | contract, kind="auto", rmse=0.002), 0.002)


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("model", [GBM, HESTON], ids=["gbm", "heston"])
def test_a_spot_on_the_strike_is_not_beyond_it(kind, right, model):
    assert (
        solve(job(model, DIGITAL | {"maturity": 0, "right": right}, kind=kind, rmse=1))["price"]
        == 0
    )


def test_hestons_euler_scheme_without_variance():
    model, contract = HESTON | {"v0": 0, "theta": 0}, DIGITAL | {"strike": 105.125}
    result = solve(job(model, contract, scheme="euler", rmse=0.01))
    assert result["price"] == pytest.approx(math.exp(-0.05))


def test_randomised_levels_on_easy_jobs():
    far = solve(job(GBM, CALL | {"strike": 300}, kind="unbiased", rmse=0.01))
    assert (far.attrs["status"], far["cost"] < 1e8) == ("converged", True)
    assert solve(job(HESTON | {"xi": 0}, kind="unbiased", rmse=0.1)).attrs["status"] == "converged"


def test_the_memory_of_a_watched_max_is_linear_in_the_assets():
    def peak(assets):
        model = GBM | {"spot": [100] * assets}
        contract = CALL | {"kind": "lookback", "underlying": "max"}
        sample(model, contract, Term(1, 0), 2)  # loads the kernels
        tracemalloc.start()
        sample(model, contract, Term(8, 7), 64)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(32) < 4.5 * peak(8)


@pytest.mark.long
def test_a_far_knock_in_whose_first_level_is_smooth_and_small():
    """Level 0 has no large samples, and each correction has very rare ones."""
    contract = REFERENCE["down-out-call"]["contract"] | {"barrier": 70, "knock": "down-in"}
    result = solve(job(GBM, contract, rmse=2e-3, grid={"seed": list(range(60))}))
    assert (abs(result["price"] - result["reference"]) < 3 * result["rmse"]).all()
    assert (result["samples"].sel(level=1) > 10_000).all()
