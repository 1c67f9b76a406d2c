"""A user's nested expectation, and the inner counts that its scenarios take."""

import numpy as np
import pytest

import mlmc_dist as md
from benchmarks import risk_cases as cases
from benchmarks.risk_cases import CREPEY, CREPEY_QUANTILE, KINK, KINK_MEAN
from mlmc_dist.core.moments import COST, Moments
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.quantity import VALUES
from mlmc_dist.core.terms import Batch, Series, Term
from tests.support import assert_price, assert_same_mean, job, solve


def sampled(sampler, term, samples):
    return sampler.sample(Batch(0, "test", Series(term), 0, samples))


def focused(model, threshold):
    return md.Nested(**model).sampler(Numerics()).quantity().focused((threshold,))


def beyond(parts, threshold):
    return (parts > threshold).mean(axis=0)


@pytest.mark.parametrize("kind", ["auto", "mlmc", "unbiased", "mc"])
def test_the_mean_of_a_kink(kind):
    result = solve(job(KINK, None, kind=kind, rmse=0.005))
    assert_price(result, KINK_MEAN, 0.005)
    assert result["value"] == result["price"]


def test_antithetic_halves_give_the_variance_an_order_of_one_and_a_half():
    sampler = md.Nested(**KINK).sampler(Numerics())
    early, late = (sampled(sampler, Term(k, k - 1), 20_000)["price"].correction for k in (3, 6))
    assert np.log2(early.variance / late.variance) / 3 == pytest.approx(1.5, abs=0.1)


def test_without_a_function_one_level_has_no_bias():
    result = solve(job(cases.nested(cases.noisy), None, rmse=0.01))
    assert_price(result, 0, 0.01)
    assert (result.sizes["level"], float(result["bias"])) == (1, 0)


def test_a_mean_that_is_all_bias_falls_slowly_and_is_still_found():
    flat = cases.nested(lambda y, n, rng: rng.standard_normal((len(y), n)), cases.positive_part)
    assert_price(solve(job(flat, None, rmse=0.03)), 0, 0.03)


def test_scenarios_may_have_several_columns():
    model = md.Nested(
        outer=lambda n, rng: rng.standard_normal((n, 2)),
        inner=lambda y, n, rng: y.sum(axis=1)[:, None] + rng.standard_normal((len(y), n)),
        function=np.square,
    )
    assert_price(solve(job(model, None, rmse=0.03)), 2, 0.03)


def test_adaptive_levels_telescope():
    sampler = focused(CREPEY, 1.0)
    as_fine = sampled(sampler, Term(2), 10**5)[VALUES].fine
    as_coarse = sampled(sampler, Term(3, 2), 10**5)[VALUES].coarse
    assert_same_mean(*(Moments.of(beyond(x, 1.0)) for x in (as_fine, as_coarse)), 0.0015)


def test_adaptive_counts_halve_an_indicators_variance_for_twice_the_cost():
    def level(fine):
        found = sampled(focused(CREPEY, CREPEY_QUANTILE), Term(fine, fine - 1), 30_000)
        sides = (beyond(x, CREPEY_QUANTILE) for x in (found[VALUES].fine, found[VALUES].coarse))
        return np.subtract(*sides).var(), found[COST].fine.mean

    (early, cheap), (late, expensive) = level(2), level(5)
    assert np.log2(early / late) / 3 > 0.8
    assert np.log2(expensive / cheap) / 3 < 1.3


def test_the_counted_cost_is_the_number_of_inner_samples():
    drawn = []

    def inner(y, samples, rng):
        drawn.append(len(y) * samples)
        return cases.noisy(y, samples, rng)

    batch = Batch(0, "test", Series(Term(4, 3)), 1000, 1000)
    cost = focused(cases.nested(inner), 1.0).sample(batch)[COST].fine
    assert cost.variance > 0
    assert cost.mean * cost.samples == pytest.approx(sum(drawn))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"outer": lambda n, rng: (rng.random(n), rng.random(n))}, "returned tuple"),
        ({"outer": lambda n, rng: rng.random((3, n))}, r"returned shape \(3, "),
        ({"inner": lambda y, n, rng: y + rng.random((n, len(y)))}, "model.inner returned shape"),
        ({"inner": lambda y, n, rng: 1.0}, "by scenario and sample"),
        ({"inner": lambda y, n, rng: y[:, None] + rng.random(n)}, "the same random numbers"),
        ({"inner": lambda y, n, rng: np.full((len(y), n), np.nan)}, "nan in the scenario"),
        ({"function": np.log}, "returned nan at X = -"),
        ({"function": np.max}, "each entry of an array"),
    ],
)
def test_a_faulty_function_is_named(change, words):
    with pytest.raises(md.SamplingError, match=words):
        solve(job(KINK | change, None, rmse=0.1))


def test_functions_that_a_job_file_names_are_examined_and_run(tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "outer = lambda n, rng: rng.standard_normal(n)\n"
        "inner = lambda y, n, rng: rng.normal(y[:, None], 2, (len(y), n))\n"
        "kink = lambda x: x.clip(min=0)\n"
        "reseeded = lambda n, rng: np.random.default_rng(1).standard_normal(n)\n"
    )
    (job_file := tmp_path / "job.toml").write_text(
        '[model]\nkind = "nested"\nouter = "own.py:outer"\ninner = "own.py:inner"\n'
        'function = "own.py:kink"\n[method]\nrmse = 0.01'
    )
    assert_price(md.run(job_file, workers=1), KINK_MEAN, 0.01)
    with pytest.raises((md.JobError, md.SamplingError), match="same"):
        md.run(job_file, set={"model.outer": "own.py:reseeded"}, workers=1)


def noise_alone(y, samples, rng):
    return 5 * rng.standard_normal((len(y), samples))


def test_max_cost_holds_where_every_scenario_is_near_the_threshold():
    statistics = {"quantiles": [0.99], "shortfalls": [0.9], "rmse": 0.05}
    result = solve(job(cases.nested(noise_alone), None, max_cost=2e6) | {"statistics": statistics})
    assert result["status"] == "max_cost"
    assert result["cost"] < 1.02 * 2e6
    assert (abs(result["statistic_value"]) < 4 * result["statistic_rmse"]).all()


@pytest.mark.long
def test_a_max_cost_of_twice_the_need_leaves_the_run_alone():
    """The finest levels' inner counts are many times their forecast."""
    asked = {"statistics": {"quantiles": [0.9], "rmse": 0.6}}
    free = solve(job(cases.nested(noise_alone), None) | asked)
    capped = solve(job(cases.nested(noise_alone), None, max_cost=2 * free["cost"].item()) | asked)
    assert capped["status"] == "converged"
    assert capped["cost"] == free["cost"]
