"""Standard Monte Carlo, and the test of convergence."""

import math

import pytest

import mlmc_dist as md
from tests.support import REFERENCE, assert_price, job, reference_job, solve


def test_fixed_steps_and_samples():
    result = solve(reference_job("asian-call", kind="mc", steps=100, samples=100_001))
    assert (result.attrs["status"], result["cost"]) == ("complete", 100 * 100_001)
    assert_price(result, REFERENCE["asian-call"]["price"], 0.03, error="std_error")
    assert math.isnan(result["bias"])


def test_to_an_accuracy_it_samples_one_grid_that_is_fine_enough():
    result = solve(reference_job("lookback-call", kind="mc", rmse=0.05))
    assert result.attrs["status"] == "converged"
    assert result["coarse"].values.tolist() == [-1]
    assert result["bias"] < 0.025
    assert_price(result, REFERENCE["lookback-call"]["price"], 0.05)


@pytest.mark.parametrize("refinement", [2, 4])
@pytest.mark.parametrize(("scheme", "beta"), [("euler", 1), ("milstein", 2)])
def test_rates_are_powers_of_the_time_step(scheme, beta, refinement):
    levels = {"finest_level": 12 // refinement + refinement // 4, "refinement": refinement}
    result = solve(job(kind="convergence", scheme=scheme, samples=500_000, **levels))
    assert result["beta"] == pytest.approx(beta, abs=0.1)
    assert result["gamma"] == pytest.approx(1)
    assert (result["samples"] == 500_000).all()
    assert result["consistency"].max() < 4
    if scheme == "milstein":
        assert result["alpha"] == pytest.approx(1, abs=0.1)
        assert not result.attrs["warnings"]


def test_a_digitals_level_0_has_no_variance_and_its_kurtosis_is_pointed_out():
    result = solve(reference_job("digital", kind="convergence", finest_level=9, samples=50_000))
    assert result["level_variance"].sel(level=0) == 0
    assert result["beta"] == pytest.approx(1.5, abs=0.15)
    assert "kurtosis on level 9" in result.attrs["warnings"]


def test_a_sum_that_does_not_telescope_is_pointed_out():
    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal(samples)
        return z + rng.standard_normal(samples), z + 0.2 * (coarse == 2)

    result = solve(job(md.Levels(sample=sample), None, kind="convergence", samples=10_000))
    assert (result["consistency"] > 4).values.nonzero()[0].tolist() == [3]
    assert "Level 2 has one mean" in result.attrs["warnings"]
    assert "variance does not fall" in result.attrs["warnings"]
