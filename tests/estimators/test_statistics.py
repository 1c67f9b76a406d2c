"""Statistics against distributions that are known: ordinary, awkward, and under limits."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from benchmarks import distributions
from benchmarks.distributions import CALL, DISCOUNT, GBM, call_law
from mlmc_dist.estimators.statistics import estimator, smoothing
from mlmc_dist.results.report import summary
from tests.support import REFERENCE, solve

ALL = {"variance": True, "exceedances": [2], "quantiles": [0.95], "shortfalls": [0.975]}
NORMAL = [1, norm.sf(2), norm.ppf(0.95), norm.pdf(norm.ppf(0.975)) / 0.025]
EXPENSIVE = {"costs": [1, 4, 16], "batch": 2**16}


def normal(level, a, b):
    return a + 0.3 * 4.0**-level * (1 + b)


def levels(function, **keys):
    """Of the level and two standard normals."""

    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal((2, samples))
        return function(fine, *z), None if coarse is None else function(coarse, *z)

    return {"model": md.Levels(sample=sample, **keys)}


def run(job, method=None, **statistics):
    return solve({**job, "method": method, "statistics": statistics})


def assert_found(result, exact, most):
    assert result.attrs["status"] == "converged"
    values, errors = result["statistic_value"].values, result["statistic_rmse"].values
    assert (errors <= 1.001 * np.asarray(most)).all()
    assert (abs(values - exact) <= 4 * errors + 1e-12 * np.abs(exact)).all(), (values, errors)


@pytest.mark.parametrize("keys", [{}, {"costs": [2, 4, 8, 16, 32, 64], "batch": 2**16}], ids=str)
def test_the_rod_has_its_published_statistics(keys):
    targets = {"variance": 0.003, "exceedance": 0.001, "quantile": 0.01}
    job = {"model": md.Levels(sample=distributions.rod, **keys)}
    result = run(job, variance=True, exceedances=[1.5], quantiles=[0.95], rmse=targets)
    assert_found(result, [0.0958427203, 0.0179, 1.170], list(targets.values()))


@pytest.mark.parametrize("scheme", [None, "euler"])
def test_a_call_has_its_statistics_and_its_cdf(scheme):
    law, targets = call_law(), {"variance": 3, "exceedance": 0.003, "quantile": 0.3, "shortfall": 1}
    asked = {**ALL, "exceedances": [0, 20, 1000], "quantiles": [0.2, 0.95]}
    result = run({"model": GBM, "contract": CALL}, {"scheme": scheme}, **asked, rmse=targets)
    exact = [law.variance(), *map(law.exceedance, (0, 20, 1000)), 0, law.quantile(0.95)]
    assert_found(result, [*exact, law.shortfall(0.975)], [3, *[0.003] * 3, 0, 0.3, 1])
    gaps = abs(result["cdf"] - np.interp(result["x"], *law, left=0) * (result["x"] >= 0))
    assert (gaps <= 4.5 * result["cdf_rmse"]).all()
    assert result["cdf_rmse"].max() < 0.01
    assert result["cdf"].sel(x=0) > 0.4


def test_a_digital_is_not_smoothed():
    job, p = {"model": GBM, "contract": {**CALL, "kind": "digital"}}, norm.cdf(0.15)
    asked = {"exceedances": [0, DISCOUNT], "quantiles": [0.42, 0.46], "shortfalls": [0.2, 0.9]}
    result = run(job, {"rmse": 0.01}, variance=True, **asked, rmse=0.003)
    exact = [DISCOUNT**2 * p * (1 - p), p, 0, 0, DISCOUNT, DISCOUNT * p / 0.8, DISCOUNT]
    assert_found(result, exact, 0.003)
    assert "equal the quantile, 0" in result.attrs["warnings"]


@pytest.mark.parametrize("scheme", [None, "milstein"])
def test_a_continuous_barrier_is_touched_or_not(scheme):
    no_touch = {"kind": "barrier", "cash": 1, "maturity": 1, "barrier": 85, "knock": "down-out"}
    low, drift = math.log(0.85), 0.03
    p = norm.cdf((drift - low) / 0.2) - math.exp(drift * low / 0.02) * norm.cdf((drift + low) / 0.2)
    asked = {"variance": True, "exceedances": [0.01, 0.94]}
    result = run({"model": GBM, "contract": no_touch}, {"scheme": scheme}, **asked, rmse=0.004)
    assert_found(result, [DISCOUNT**2 * p * (1 - p), p, p], 0.004)


def test_a_continuous_lookback_has_the_law_of_the_maximum():
    contract, high = {**CALL, "kind": "lookback"}, math.log(1 + 25 / DISCOUNT / 100)
    p = norm.sf((high - 0.03) / 0.2) + math.exp(1.5 * high) * norm.sf((high + 0.03) / 0.2)
    assert_found(run({"model": GBM, "contract": contract}, exceedances=[25], rmse=0.003), p, 0.003)


@pytest.mark.parametrize("scheme", [None, "qe"])
def test_a_heston_call_ends_in_the_money_as_often_as_a_digital_pays(scheme):
    job = {key: REFERENCE["heston-call"][key] for key in ("model", "contract")}
    digital = {**job, "contract": job["contract"] | {"kind": "digital"}, "method": {"rmse": 1}}
    p = float(solve(digital)["reference"]) * math.exp(job["model"]["rate"])
    assert_found(run(job, {"scheme": scheme}, exceedances=[0], rmse=0.005), p, 0.005)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e9, 0), (1, 1e8)])
def test_scale_and_offset_change_neither_the_answer_nor_the_cost(scale, offset):
    def found(scale, offset):
        units = {"variance": scale**2, "exceedance": 1, "quantile": scale, "shortfall": scale}
        job = levels(lambda *z: offset + scale * normal(*z))
        asked = ALL | {"exceedances": [offset + 2 * scale]}
        result = run(job, **asked, rmse={name: 0.02 * unit for name, unit in units.items()})
        values = (result["statistic_value"] - [0, 0, offset, offset]) / list(units.values())
        return float(result["cost"]), values

    (cost, values), (plain_cost, plain) = found(scale, offset), found(1, 0)
    assert cost == pytest.approx(plain_cost, rel=0.05 if offset else 0)
    np.testing.assert_allclose(values, NORMAL if offset else plain, atol=0.08 if offset else 1e-9)


@pytest.mark.parametrize(
    ("function", "asked", "exact", "rmse"),
    [
        (normal, {"quantiles": [0.0001, 0.9999]}, norm.ppf([0.0001, 0.9999]), 0.1),
        (normal, {"shortfalls": [0.9995]}, norm.pdf(norm.ppf(0.9995)) / 0.0005, 0.1),
        (lambda k, a, b: a / b + 4.0**-k, {"quantiles": [0.95]}, math.tan(0.45 * math.pi), 0.2),
        (lambda k, *z: np.round(3 * normal(k, *z)), {"quantiles": [0.9]}, 4, 0.01),
        (lambda k, a, b: np.minimum(a, 1) - 4.0**-k, {"quantiles": [0.95]}, 1, 0.01),
        (lambda k, a, b: 3 + 4.0**-k + 0 * a, {"quantiles": [0.5]}, 3, 0.01),
        (lambda k, a, b: norm.cdf(a) - 4.0**-k, {"exceedances": [0.98]}, 0.02, 0.002),
    ],
    ids=["far tails", "far shortfall", "no mean", "lattice", "moving atom", "certain", "late"],
)
def test_an_awkward_distribution(function, asked, exact, rmse):
    result = run(levels(function), **asked, rmse=rmse)
    assert_found(result, exact, rmse)
    assert result["cost"] < 2e7


def test_smoothing_makes_the_levels_pay_for_an_exceedance():
    costs = [2**level for level in range(1, 11)]
    job = {"model": md.Levels(sample=distributions.rod, costs=costs, batch=2**16)}
    result = run(job, exceedances=[1.5], rmse=5e-4)
    assert_found(result, 0.0179, 5e-4)
    assert result["cost"] < 0.1 * costs[-1] * 0.0179 * (1 - 0.0179) / 5e-4**2


def test_a_solver_serves_the_mean_and_the_statistics_with_the_same_evaluations():
    calls = []

    def solver(level, inputs):
        calls.append(level)
        return normal(level, *inputs)

    job = {"model": md.Solver(function=solver, inputs=2, costs=[1, 4, 16])}
    result = run(job, {"rmse": 0.04}, variance=True, quantiles=[0.9], rmse=0.15)
    assert_found(result, [1, norm.ppf(0.9) + 0.3 / 16], 0.15)
    assert abs(result["value"] - 0.3 / 16) <= 4 * result["rmse"] <= 0.16
    assert sum(4**level for level in calls) == result["cost"]
    behind_the_mean = (result["samples"] * result["sample_cost"]).sum()
    assert behind_the_mean == result["cost"]
    assert result["samples"][-1] < 2000  # the pilot of cheap samples


@pytest.mark.parametrize(
    ("method", "rmse", "status", "words"),
    [
        ({"max_cost": 1e5}, 1e-3, "max_cost", "Raise method.max_cost"),
        ({"max_cost": 100}, 1e-3, "max_cost", "Raise method.max_cost"),
        ({"max_cost": 1e5, "rmse": 1}, 1e-3, "max_cost", "half of method.max_cost"),
        ({"max_level": 1}, 0.03, "max_level", "finest level allowed"),
        ({"max_level": 0}, 0.03, "complete", "cannot show its own bias"),
        ({}, 1e-9, "too_costly", "Raise statistics.rmse"),
    ],
)
def test_a_run_that_falls_short_says_so(method, rmse, status, words):
    result = run(levels(normal), method, **ALL, rmse=rmse)
    assert result.attrs["status"] == status
    assert words in result.attrs["warnings"]
    assert result["cost"] <= method.get("max_cost", 1e6)
    assert (
        status == "complete"
        or not (abs(result["statistic_value"] - NORMAL) > 4 * result["statistic_rmse"]).any()
    )


@pytest.mark.parametrize(
    ("function", "keys"),
    [
        (lambda k, a, b: np.sign(a) + a, {"costs": [1], "batch": 2**16}),
        (lambda k, a, b: (a + 0.1 * 4.0**-k * b > 0) * (1 + a), EXPENSIVE),
        (lambda k, a, b: np.maximum(a + 0.1 * 4.0**-k * b, 0) ** 0.25, EXPENSIVE),
        (lambda k, a, b: (a > 0) + 0.3 * 4.0**-k, EXPENSIVE),
        (lambda k, a, b: (a > 0) + 0.3 * 4.0**-k * b, {}),
    ],
    ids=["gap", "atom and gap", "atom and few outcomes", "moving atoms", "blurred atoms"],
)
def test_a_quantile_at_the_edge_of_a_gap_ends_unresolved(function, keys):
    result = run(levels(function, **keys), quantiles=[0.5], rmse=0.02)
    assert result.attrs["status"] == "unresolved"
    assert "gap" in result.attrs["warnings"]
    assert result["cost"] < (1e6 if keys else 2e7)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_samples_between_moving_atoms_do_not_pass_for_a_density(seed):
    job = levels(lambda k, a, b: np.maximum(a, 0) + 0.3 * 4.0**-k, **EXPENSIVE) | {"seed": seed}
    assert_found(run(job, quantiles=[0.47], rmse=0.02), 0.3 / 16, 0.02)


@pytest.mark.parametrize("rmse", [0.3, 1])
def test_a_lognormal_has_its_variance_from_neither_a_handful_nor_millions(rmse):
    job = levels(lambda k, a, b: np.exp(a) * (1 + 0.1 * (4.0**-k - 1 / 16) * b), **EXPENSIVE)
    result = run(job, variance=True, rmse=rmse)
    assert_found(result, math.e * (math.e - 1), rmse)
    assert 2000 < result["cost"] < 1e6


@pytest.mark.parametrize(
    ("function", "asked", "status", "words"),
    [
        (lambda k, a, b: np.exp(3 * a), {"variance": True}, "too_costly", "Raise statistics"),
        (lambda k, a, b: a / abs(b) ** 0.4, {"variance": True}, "heavy_tail", "may not exist"),
        (lambda k, a, b: a / abs(b) ** 0.8, {"shortfalls": [0.9]}, "heavy_tail", "may not exist"),
    ],
    ids=["lognormal", "no fourth moment", "no variance"],
)
def test_a_statistic_that_a_long_tail_puts_out_of_reach_ends(function, asked, status, words):
    jobs = (levels(function, **EXPENSIVE) | {"seed": seed} for seed in range(5))
    results = [run(job, **asked, rmse=0.02) for job in jobs]
    assert {x.attrs["status"] for x in results} <= {"too_costly", "heavy_tail"}
    assert any(x.attrs["status"] == status and words in x.attrs["warnings"] for x in results)
    assert np.median([x["cost"] for x in results]) < 1e6  # the cost has a long tail too


@pytest.mark.parametrize("seed", range(6))
def test_a_variance_that_lies_mostly_beyond_the_samples_is_not_called_converged(seed):
    """It is 2,926, and a hundred thousand samples usually show about half of that."""
    job = levels(lambda k, a, b: np.exp(2 * a), costs=[1], batch=2**16) | {"seed": seed}
    assert run(job, variance=True, rmse=300).attrs["status"] == "heavy_tail"


def test_the_others_go_on_when_a_statistic_is_given_up():
    job = levels(lambda k, a, b: np.sign(a) + a, costs=[1], batch=2**16)
    result = run(job, quantiles=[0.5], exceedances=[2], rmse={"quantile": 0.01, "exceedance": 5e-4})
    assert result.attrs["status"] == "unresolved"
    assert "exceedance" not in result.attrs["warnings"]
    found = result.sel(statistic="exceedance 2")
    assert abs(found["statistic_value"] - norm.sf(1)) <= 4 * found["statistic_rmse"] <= 2e-3


def test_a_spike_just_beyond_a_threshold_counts_in_full():
    """A smooth step would lose half of it, which is two errors."""

    def spiked(level, a, b):
        x = np.where(abs(b) < norm.ppf(0.504), 0.502 + 0.0005 * a, a)
        return x + 0.02 * 2.0**-level * (level < 2) * np.sin(1000 * b)

    job = levels(spiked, **EXPENSIVE)
    asked = {"exceedances": [0.5], "rmse": 0.002}
    values = [run(job | {"seed": seed}, **asked)["statistic_value"] for seed in range(8)]
    assert abs(np.mean(values) - (0.992 * norm.sf(0.5) + 0.008)) < 0.002


@pytest.mark.parametrize("smooths", [None, False])
def test_without_smoothing_an_exceedance_is_a_count(smooths):
    result = run(levels(normal, **EXPENSIVE), exceedances=[0], rmse=0.01, smoothing=smooths)
    assert_found(result, norm.cdf(0.3 / 16), 0.01)
    counted = 1 - float(result["cdf"].sel(x=0))
    assert (result["statistic_value"].item() == pytest.approx(counted)) == (smooths is False)
    assert (result["statistic_bandwidth"].item() == 0) == (smooths is False)


def skewed(level, a, b):
    return np.exp(0.5 * a + 0.15 * (1, 0.25, 0)[level] * (b - 1))


@pytest.mark.parametrize("seed", [2, 7])
def test_a_quantile_goes_on_when_its_mean_is_met_and_it_is_not(seed):
    """Both ended as max_cost, with a few dozen samples of the corrections and no limit set."""
    model = md.Solver(function=lambda k, z: skewed(k, *z), inputs=2, costs=[1, 4, 16])
    result = run({"model": model, "seed": seed}, quantiles=[0.99], rmse=0.2)
    assert_found(result, math.exp(0.5 * norm.ppf(0.99)), 0.2)


@pytest.mark.long
def test_a_far_quantile_of_a_few_expensive_samples_has_a_true_error():
    job = levels(skewed, **EXPENSIVE)
    results = [run(job | {"seed": seed}, quantiles=[0.99], rmse=0.2) for seed in range(100)]
    assert {x.attrs["status"] for x in results} == {"converged"}
    exact = math.exp(0.5 * norm.ppf(0.99))
    scores = np.array([(x["statistic_value"] - exact) / x["statistic_rmse"] for x in results])
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.15
    assert abs(scores).max() < 4


@pytest.mark.parametrize("max_cost", [150, 1000])
def test_statistics_that_run_out_of_cost_state_their_errors(max_cost):
    job = levels(lambda k, a, b: np.exp(a), costs=[1], batch=2**16)
    asked = {"quantiles": [0.99], "shortfalls": [0.99], "rmse": 0.2}
    results = [run(job | {"seed": k}, {"max_cost": max_cost}, **asked) for k in range(20)]
    assert {x.attrs["status"] for x in results} == {"max_cost"}
    exact = [math.exp(norm.ppf(0.99)), math.exp(0.5) * norm.sf(norm.ppf(0.99) - 1) / 0.01]
    scores = np.array([(x["statistic_value"] - exact) / x["statistic_rmse"] for x in results])
    assert 0.3 < np.sqrt(np.mean(scores**2)) < 1.3


def test_a_quantile_beyond_every_sample_says_why_it_has_no_error():
    job = levels(lambda k, a, b: a, costs=[1], batch=2**16)
    result = run(job, {"max_cost": 300}, quantiles=[0.9, 0.9999], rmse=0.01)
    assert np.isnan(result["statistic_rmse"]).values.tolist() == [False, True]
    assert "too few to reach as far as the quantile 0.9999" in result.attrs["warnings"]


def test_each_of_many_quantiles_is_smoothed_over_no_more_bins_than_one(monkeypatch):
    sizes, step = [], smoothing.smooth_step
    monkeypatch.setattr(smoothing, "smooth_step", lambda u: sizes.append(u.size) or step(u))

    def work(chances):
        sizes.clear()
        result = run(levels(normal, **EXPENSIVE), quantiles=chances, rmse=0.03)
        assert_found(result, norm.ppf(chances) + 0.3 / 16, 0.03)
        return np.mean(sizes)

    assert work(np.arange(1, 20) / 20) < 2 * work([0.05])


@pytest.mark.parametrize("asked", ["exceedances", "quantiles"])
def test_a_smoothed_statistic_states_the_error_that_a_hidden_spike_would_leave(asked):
    """Only the finest level resolves the atom, and it has too few samples to show it."""

    def hidden(level, a, b):
        x = np.where(abs(b) < norm.ppf(0.512), 0.5001, a)
        return x + 0.3 * (1, 0.25, 0)[level] * np.sin(1000 * b)

    above = 0.976 * norm.sf(0.5) + 0.024
    at, exact, rmse = (0.5, above, 0.003) if asked == "exceedances" else (1 - above, 0.5, 0.01)
    job = levels(hidden, **EXPENSIVE)
    results = [run(job | {"seed": seed}, **{asked: [at]}, rmse=rmse) for seed in range(8)]
    found = [x for x in results if x["statistic_bandwidth"] > 0]
    scores = [(x["statistic_value"] - exact) / x["statistic_unsmoothed_rmse"] for x in found]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert "if a spike hides within" in summary(found[0])


def test_a_quantile_that_the_last_bins_do_not_resolve_is_not_blamed_on_the_cost(monkeypatch):
    monkeypatch.setattr(estimator, "_MOST_STAGES", 0)
    job = levels(lambda k, a, b: np.where(b > 0, 1 + 1e-9 * a, a), costs=[1], batch=2**16)
    result = run(job, quantiles=[0.7], rmse=1e-11)
    assert result.attrs["status"] == "unresolved"
    assert "More samples would not" in result.attrs["warnings"]
