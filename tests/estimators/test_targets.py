"""Relative accuracies, the errors of extra outputs, and prices that were not sampled."""

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.results.report import record
from tests.support import CALL, GBM, REFERENCE, assert_price, job, reference_job, solve

EXACT = REFERENCE["call"]["price"]
METHODS = [{"kind": x} for x in ("auto", "mlmc", "mc", "unbiased")] + [{"levels": "best"}]


def two_outputs(fine, coarse, samples, rng):
    """The price tends to 1. The other output is noisier and more biased, and tends to 0."""
    z = rng.standard_normal(samples)

    def on(level):
        h = 2.0**-level
        return {"price": 1 + z * (1 + h) + h / 8, "other": 3 * z * (1 + h) + 8 * h}

    return on(fine), None if coarse is None else on(coarse)


TWO = md.Levels(sample=two_outputs, extra_outputs=["other"])


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_relative_rmse_is_a_share_of_the_estimate(method):
    result = solve(job(relative_rmse=0.005, **method))
    assert result.attrs["status"] == "converged"
    assert_price(result, EXACT, 0.005 * result["price"])
    assert result["cost"] < 1.5 * solve(job(rmse=0.005 * EXACT, **method))["cost"]


@pytest.mark.parametrize(("rmse", "looser"), [(0.1, 0.1), (1e-3, 0.005 * EXACT)])
def test_the_looser_accuracy_governs(rmse, looser):
    assert 0.8 * looser < solve(job(rmse=rmse, relative_rmse=0.005))["rmse"] < 1.01 * looser


def test_a_share_of_a_price_that_the_pilot_misses():
    result = solve(reference_job("far-strike", kind="auto", relative_rmse=0.05, pilot=32))
    assert_price(result, REFERENCE["far-strike"]["price"], 0.05 * result["price"])


def test_a_share_of_zero_is_refused_with_its_cause():
    result = solve(job(GBM, CALL | {"strike": 1e4}, kind="mc", steps=64, relative_rmse=0.5))
    assert result.attrs["status"] == "too_costly"
    assert "cannot be told from 0" in result.attrs["warnings"]
    assert solve(reference_job("already-knocked-out", relative_rmse=0.1))["status"] == "converged"


def test_early_exercise_takes_a_relative_rmse():
    result = solve(reference_job("bermudan-put-20", relative_rmse=1e-3, fit_samples=2000))
    assert result.attrs["status"] == "converged"
    assert result["std_error"] <= 1e-3 * result["price"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"relative_rmse": 5}, "500% of the estimate"),
        ({"output_rmse": 0.1}, "rmse is missing"),
        ({"kind": "mc", "steps": 4, "samples": 100, "relative_rmse": 0.1}, "Keep one"),
    ],
)
def test_accuracies_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(md.JobError, match=message):
        md.Job(**job(**keys))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_an_output_states_its_bias_and_can_have_a_target(method):
    free, aimed = (solve(job(TWO, None, rmse=0.05, output_rmse=x, **method)) for x in (None, 0.03))
    for result in (free, aimed):
        output = record(result)["outputs"]["other"]
        assert result.attrs["status"] == "converged"
        assert output["rmse"] == pytest.approx(np.hypot(output["std_error"], output["bias"]))
        assert abs(output["value"]) < 4 * output["rmse"]
    assert aimed["output_rmse"] <= 0.03 < free["output_rmse"]


def test_an_output_that_falls_slowly_to_zero():
    def pay(t, x):
        return {"price": np.maximum(x[-1] - 100, 0), "never_below": (x >= x[0]).all(axis=0)}

    contract = md.Payoff(function=pay, maturity=1, extra_outputs=["never_below"])
    result = solve(job(GBM, contract, rmse=1))
    assert result["output_value"] > 10 * result["output_std_error"]
    assert result["output_value"] < 2 * result["output_rmse"] < 1


def test_a_missed_target_names_its_output():
    result = solve(job(TWO, None, rmse=0.05, output_rmse=0.03, max_level=5))
    assert result.attrs["status"] == "max_level"
    assert "for other" in result.attrs["warnings"]
    assert "method.output_rmse" in result.attrs["warnings"]


def test_greeks_have_no_target():
    plain, aimed = (solve(job(rmse=0.1, greeks=["vega"], output_rmse=x)) for x in (None, 0.01))
    assert aimed["cost"] == plain["cost"]


def test_both_may_change_on_a_resume(tmp_path, client):
    first = md.run(job(TWO, None, rmse=0.1), tmp_path / "s", client=client)
    keys = {"relative_rmse": 0.02, "output_rmse": 0.05}
    finer = md.run(job(TWO, None, **keys), tmp_path / "s", client=client)
    assert_price(finer, 1, 0.021)
    assert finer["output_rmse"] <= 0.05
    assert (finer["samples"].sel(level=first["level"]) >= first["samples"]).all()


@pytest.mark.parametrize("kind", ["mc", "mlmc"])
def test_a_price_that_is_a_formula_says_so(kind):
    formula, sampled = (
        solve(reference_job("digital", kind=kind, scheme="exact", rmse=0.5, treatment=treatment))
        for treatment in ("bridge", "plain")
    )
    assert (record(formula)["sampled"], record(sampled)["sampled"]) == (False, True)
    assert "formula" in formula.attrs["warnings"]
    assert not sampled.attrs["warnings"]


def test_one_that_nothing_random_enters_needs_no_warning():
    result = solve(reference_job("zero-volatility", rmse=0.1))
    assert (result["sampled"], result.attrs["warnings"]) == (False, "")


def test_nor_does_a_right_to_exercise_that_is_never_used():
    def is_sampled(right):
        contract = CALL | {"kind": "bermudan", "dates": 2, "right": right}
        return record(solve(job(GBM, contract, rmse=0.1, fit_samples=500)))["sampled"]

    assert (is_sampled("call"), is_sampled("put")) == (False, True)
