import math

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda
from tests.support import CALL, GBM, REFERENCE, assert_price, job, reference_job, solve

EXACT = REFERENCE["call"]["price"]


def known_bias(first_order, second_order=0.0, order=1):
    """A problem whose level l has the mean 1 + a h^order + b h², and little noise."""

    def sample(fine, coarse, samples, rng):
        z = 1e-3 * rng.standard_normal(samples)

        def on(level):
            h = 2.0**-level
            return 1 + first_order * h**order + second_order * h * h + z * h

        return on(fine), None if coarse is None else on(coarse)

    return md.Levels(sample=sample)


@pytest.mark.parametrize("refinement", [2, 4])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"algorithm": "giles-2015"},
        {"algorithm": "giles-2015", "alpha": 1, "beta": 1, "gamma": 1},
        {"algorithm": "giles-2008"},
        {"richardson": True},
    ],
    ids=str,
)
def test_each_algorithm_reaches_its_accuracy(keys, refinement):
    result = solve(job(kind="mlmc", rmse=0.01, scheme="euler", refinement=refinement, **keys))
    assert result.attrs["status"] == "converged"
    assert_price(result, EXACT, 0.01)
    assert result["cost"] == (result["samples"] * refinement ** result["level"]).sum()


@pytest.mark.parametrize(
    ("algorithm", "finest"),
    [("giles-2008", 7), ("giles-2015", 8), ("robust", 9)],  # 2^−L under ε/√2, ε/2 and ε/√20
)
def test_each_stops_at_the_first_level_whose_bias_passes_its_test(algorithm, finest):
    result = solve(job(known_bias(1), None, kind="mlmc", rmse=0.012, algorithm=algorithm))
    assert result["level"].max() == finest
    assert result["bias"] == pytest.approx(2.0**-finest, rel=1e-3)


def test_extrapolation_leaves_the_second_order_bias_and_knows_its_size():
    result = solve(job(known_bias(1, 3), None, kind="mlmc", rmse=1e-3, richardson=True))
    left = 2 * 3 * 4.0 ** -int(result["level"].max())
    assert left < 1e-3 / math.sqrt(2) < 4 * left
    assert result["bias"] == pytest.approx(left, rel=0.02)
    assert abs(result["price"] - (1 - left)) < 4 * result["std_error"] < left / 2


@pytest.mark.parametrize(
    "problem",
    [known_bias(1, order=0.5), known_bias(1, -8 / 3), known_bias(0.1, -1.6 / 3)],
    ids=["slow", "second correction vanishes", "third correction vanishes"],
)
def test_the_default_is_not_fooled_by_slow_or_crossing_corrections(problem):
    result = solve(job(problem, None, rmse=0.01))
    assert abs(result["price"] - 1) < 0.005


def test_samples_are_in_the_optimal_proportion():
    result = solve(job(kind="mlmc", rmse=0.003)).isel(level=slice(5))
    ratios = result["samples"] / np.sqrt(result["level_variance"] / result["sample_cost"])
    assert ratios.max() / ratios.min() < 1.15


def test_a_half_width_is_an_rmse_times_the_quantile():
    result = solve(job(kind="mlmc", half_width=0.05, confidence=0.99))
    assert 0.8 * 0.05 < 2.5758 * result["rmse"] <= 0.05


def test_fixed_levels_may_be_any_subset():
    result = solve(job(kind="mlmc", rmse=0.01, levels=[1, 3, 4, 8]))
    assert result["level"].values.tolist() == [1, 3, 4, 8]
    assert result["coarse"].values.tolist() == [-1, 1, 3, 4]
    assert_price(result, EXACT, 0.01)


@pytest.mark.parametrize("limit", [{"max_level": 2}, {"levels": [0, 2]}], ids=str)
def test_too_few_levels_end_with_a_status_and_a_true_error(limit):
    result = solve(job(kind="mlmc", rmse=0.01, **limit))
    assert result.attrs["status"] == "max_level"
    assert result["level"].max() == 2
    assert result["bias"] == pytest.approx(EXACT - result["price"].item(), rel=0.35)


def test_a_single_level_does_not_claim_to_know_its_bias():
    result = solve(job(kind="mlmc", rmse=0.05, levels=[3]))
    assert result.attrs["status"] == "complete"
    assert "bias" in result.attrs["warnings"]
    assert math.isnan(result["rmse"])


@pytest.mark.parametrize("kind", ["mlmc", "mc"])
@pytest.mark.parametrize("max_cost", [1000, 1e5, 1e7])
def test_a_cost_limit_is_used_and_never_passed(kind, max_cost):
    result = solve(job(kind=kind, rmse=1e-4, max_cost=max_cost))
    assert result.attrs["status"] == "max_cost"
    assert 0.9 * max_cost < result["cost"] <= max_cost
    assert_price(result, EXACT, 60 / math.sqrt(max_cost))


@pytest.mark.parametrize(
    ("kind", "rmse", "contract"),
    [("mlmc", 1e-8, CALL), ("mc", 1e-8, CALL), ("mlmc", 1e-20, CALL | {"strike": 1e4})],
)
def test_a_hopeless_job_is_refused_with_its_cost(kind, rmse, contract):
    result = solve(job(GBM, contract, kind=kind, rmse=rmse))
    assert result.attrs["status"] == "too_costly"
    assert "e+" in result.attrs["warnings"]
    assert result["cost"] < 2e8


def test_a_pilot_of_all_zeros_goes_on_to_the_right_value():
    result = solve(reference_job("far-strike", rmse=1e-4, pilot=20))
    assert_price(result, REFERENCE["far-strike"]["price"], 1e-4)


def test_a_payoff_that_is_never_seen_has_an_error_above_zero():
    result = solve(job(GBM, CALL | {"strike": 1000}, rmse=0.01))
    assert (result.attrs["status"], result["price"]) == ("converged", 0)
    assert 0 < result["std_error"] <= 0.01


def test_the_stated_cost_of_standard_monte_carlo_is_what_it_takes():
    multilevel = solve(job(kind="mlmc", rmse=0.03, pilot=20_000))
    steps, error = 2 ** int(multilevel["level"].max()), multilevel["std_error"].item()
    standard = solve(job(kind="mc", steps=steps, rmse=error, pilot=20_000))
    assert multilevel["standard_mc_cost"] == pytest.approx(standard["cost"].item(), rel=0.15)


@pytest.mark.parametrize("algorithm", ["robust", "giles-2015", "giles-2008"])
def test_a_run_can_be_read_and_resumed_whichever_pilot_ends_first(algorithm):
    execution = Execution(load_job(job(rmse=0.1, algorithm=algorithm)))
    lanes = execution.job.study().lanes
    for piece in Agenda(lanes, execution.state).take(math.inf)[:0:-1]:
        piece.record(piece.work())
        so_far = execution.dataset("unfinished")
        assert (
            abs(so_far["price"] - so_far["reference"])
            < 4 * np.fmax(so_far["rmse"], so_far["std_error"])
            < 3
        )
        assert not Agenda(lanes, execution.state.snapshot()).is_done


def test_giles_2015_is_told_when_a_huge_first_correction_has_misled_it():
    def sample(fine, coarse, samples, rng):
        z = 1e-3 * rng.standard_normal(samples)
        return tuple(None if k is None else z + 4.0**-k + 10**4 * (k == 0) for k in (fine, coarse))

    problem = md.Levels(sample=sample)
    result = solve(job(problem, None, rmse=0.001, algorithm="giles-2015"))
    assert result.attrs["status"] == "biased"
    assert result["bias"] > result["price"] > 0.003
