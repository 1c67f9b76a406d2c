"""Chosen levels and weights, Sobol points, randomised levels, and `auto`."""

import math

import numpy as np
import pytest

import mlmc_dist as md
from benchmarks.cases import HESTON
from tests.support import CALL, GBM, REFERENCE, assert_price, job, reference_job, solve

GILES = ["call", "asian-call", "lookback-call", "down-out-call", "digital"]
METHODS = {
    "best": {"kind": "mlmc", "levels": "best"},
    "weighted": {"kind": "mlmc", "weighted": True},
    "mlqmc": {"kind": "mlqmc"},
    "unbiased": {"kind": "unbiased"},
}
LOOKBACK = {"contract.kind": "lookback", "contract.strike": None, "method.treatment": "plain"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", [*GILES, "heston-exchange", "merton-call", "zero-volatility"])
def test_each_reaches_its_accuracy(name, method):
    result = solve(reference_job(name, rmse=0.02, **METHODS[method]))
    assert result.attrs["status"] == "converged"
    assert_price(result, REFERENCE[name]["price"], 0.02)
    assert result["price"] == pytest.approx(result["level_mean"].sum().item())


@pytest.mark.parametrize("method", METHODS)
def test_each_ends_within_a_cost_limit_or_is_refused_as_hopeless(method):
    limited = solve(job(rmse=1e-5, max_cost=2e6, **METHODS[method]))
    assert limited.attrs["status"] == "max_cost"
    assert limited["cost"] <= 2e6
    assert_price(limited, REFERENCE["call"]["price"], 0.03)
    assert solve(job(rmse=1e-14, **METHODS[method])).attrs["status"] == "too_costly"


@pytest.mark.parametrize("method", METHODS)
def test_each_sees_through_a_pilot_of_zeros(method):
    result = solve(reference_job("far-strike", rmse=3e-4, pilot=64, **METHODS[method]))
    assert_price(result, REFERENCE["far-strike"]["price"], 3e-4)


@pytest.mark.parametrize("method", METHODS)
def test_each_resumes_to_a_smaller_error_with_every_sample(method, tmp_path, client):
    rough = md.run(job(rmse=0.02, **METHODS[method]), tmp_path / "s", client=client)
    assert rough.identical(solve(job(rmse=0.02, **METHODS[method])))
    finer = md.resume(tmp_path / "s", set={"method.rmse": 0.008}, client=client)
    assert_price(finer, REFERENCE["call"]["price"], 0.008)
    assert (finer["samples"].sel(level=rough["level"]) >= rough["samples"]).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "unweighted", "weighted"), [({}, 6.84e-10, 4.91e-10), (LOOKBACK, 3.95e-9, 3.04e-9)]
)
def test_the_best_levels_and_weights_in_inuis_setting(changes, unweighted, weighted):
    results = [solve("inui-best", changes | {"method.weighted": x}) for x in (False, True)]
    for result, variance in zip(results, (unweighted, weighted), strict=True):
        assert result["std_error"] ** 2 == pytest.approx(variance, rel=0.02)
        assert (result["samples"] * 2 ** result["level"]).sum() == pytest.approx(2.56e8, rel=1e-5)
    assert abs(results[0]["price"] - results[1]["price"]) < 4 * math.sqrt(unweighted + weighted)
    assert results[1]["weight"][0] < 0.95 < results[1]["weight"][-1] == 1


def test_chosen_levels_and_weights_pay_in_an_adaptive_run_with_large_corrections():
    keys = {"scheme": "euler", "treatment": "shifted", "rmse": 1e-4}
    plain, best = (solve(reference_job("lookback-put", levels=x, **keys)) for x in (None, "best"))
    assert best["cost"] < 0.85 * plain["cost"]
    assert_price(best, REFERENCE["lookback-put"]["price"], 1e-4)


@pytest.mark.parametrize("name", GILES)
def test_sobol_points_cost_less_on_each_of_giles_contracts(name):
    random, quasi = (solve(reference_job(name, kind=x, rmse=0.003)) for x in ("mlmc", "mlqmc"))
    assert quasi["cost"] < random["cost"] / (1.3 if name == "digital" else 5)


@pytest.mark.parametrize(
    ("model", "dates"), [(GBM, 30_000 // 2), (REFERENCE["heston-call"]["model"] | {"xi": 0}, 100)]
)
def test_paths_with_more_dimensions_than_the_points_have(model, dates):
    contract = CALL | {"kind": "asian", "average": "geometric", "monitoring": dates}
    keys = {"kind": "mlqmc", "scheme": "exact" if model is GBM else None, "rmse": 0.02}
    exact = solve(job(GBM, contract, kind="mc", scheme="exact", steps=dates, samples=2))[
        "reference"
    ]
    assert_price(solve(job(model, contract, **keys)), exact.item(), 0.02)


def test_randomised_levels_leave_no_bias_where_it_falls_slowly():
    """Level l has the mean 1 + h^0.8, so that levels with λ below 1 hold a visible part of it."""

    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal(samples)
        return tuple(
            None if k is None else 1 + z + (50 + z) * 2 ** (-0.8 * k) for k in (fine, coarse)
        )

    grid = {"seed": list(range(40))}
    result = solve(job(md.Levels(sample=sample), None, kind="unbiased", rmse=0.3, grid=grid))
    assert (result["bias"] == 0).all()
    assert abs(result["price"].mean() - 1) < 4 * 0.3 / math.sqrt(40)
    assert len(np.unique((result["samples"] > 0).sum("level"))) > 2


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("call", {"scheme": "euler"}),
        ("digital", {"treatment": "plain"}),
        ("lookback-call", {"treatment": "shifted"}),
        ("down-out-monthly", {}),
        ("heston-feller-broken", {"scheme": "qe"}),
        ("heston-call", {"scheme": "milstein"}),
    ],
)
def test_randomised_levels_are_refused_where_theory_says_that_variance_falls_slowly(name, keys):
    with pytest.raises(md.JobError, match=r'"unbiased".*variance.*"mlmc"'):
        md.Job(**reference_job(name, kind="unbiased", rmse=0.01, **keys))


def test_but_not_far_outside_fellers_condition_on_an_exact_variance():
    case = HESTON["andersen-1"]
    result = solve(job(case["model"], case["contract"], kind="unbiased", rmse=0.1))
    assert (result["scheme"], result["bias"], result.attrs["warnings"]) == ("chi-square", 0, "")
    assert_price(result, case["price"], 0.1)


def test_they_stop_where_the_pilot_shows_that_variance_falls_slowly():
    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal((fine + 1, samples)) * 2 ** (-np.arange(fine + 1)[:, None] / 2)
        return z.sum(axis=0), None if coarse is None else z[: coarse + 1].sum(axis=0)

    result = solve(job(md.Levels(sample=sample), None, kind="unbiased", rmse=0.01))
    assert result.attrs["status"] == "slow_decay"


@pytest.mark.parametrize(
    ("name", "scheme", "sequence"),
    [
        ("asian-call", "exact", "sobol"),
        ("digital", "exact", "sobol"),
        ("merton-call", "exact", "sobol"),
        ("heston-exchange", "qe", "sobol"),
        ("heston-feller-broken", "chi-square", "sobol"),
    ],
)
def test_auto_reports_its_choice_and_still_simulates(name, scheme, sequence):
    result = solve(reference_job(name, kind="auto", rmse=0.05))
    assert (result["scheme"], result["sequence"]) == (scheme, sequence)
    assert result["std_error"] > 0


def test_auto_takes_no_points_where_the_finest_levels_decide_the_cost():
    result = solve(reference_job("heston-feller-broken", kind="auto", rmse=0.05, scheme="qe"))
    assert result["sequence"] == "pseudo-random"


def test_auto_keeps_what_the_job_states():
    result = solve(job(kind="auto", rmse=0.05, scheme="euler", refinement=4, pilot=4096))
    assert result["scheme"] == "euler"
    assert (result["sample_cost"] == 4 ** result["level"]).all()
    assert result["samples"].min() >= 4096


def test_a_wide_basket_needs_no_more_points_than_one_asset():
    """Its value is nearly a function of one sum, which the points' first coordinate takes."""
    model = GBM | {"spot": [100] * 20, "correlation": (0.6 * np.eye(20) + 0.4).tolist()}
    basket = CALL | {"underlying": "basket", "weights": [0.05] * 20}
    quasi, random = (
        solve(job(model, basket, kind=kind, scheme="exact", rmse=rmse))
        for kind, rmse in (("auto", 1e-3), ("mlmc", 0.01))
    )
    assert quasi["cost"] < solve(job(kind="auto", rmse=1e-3))["cost"]
    assert_price(random, quasi["price"].item(), 0.01)


@pytest.mark.parametrize("kind", ["auto", "mlmc", "mc"])
def test_an_error_that_rounding_would_exceed_is_refused_after_the_pilot(kind):
    result = solve(job(kind=kind, rmse=1e-8))
    assert result.attrs["status"] == "too_costly"
    assert "rounding" in result.attrs["warnings"]
    assert result["cost"] < 1e5


def test_points_that_gain_little_are_found_hopeless_early():
    daily = REFERENCE["down-out-monthly"]["contract"] | {"monitoring": 250}
    result = solve(job(GBM, daily, kind="auto", rmse=1e-6))
    assert result.attrs["status"] == "too_costly"
    assert "refused" in result.attrs["warnings"]
    assert result["cost"] < 3e8


@pytest.mark.parametrize("kind", ["mlmc", "mlqmc"])
@pytest.mark.parametrize("limit", [2e5, 2e6])
def test_a_cost_limit_leaves_room_for_the_levels_that_the_bias_needs(kind, limit):
    result = solve(reference_job("asian-call", kind=kind, rmse=1e-5, max_cost=limit))
    assert result["bias"] < 3 * result["std_error"]
