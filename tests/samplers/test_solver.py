import math
import time
import weakref

import numpy as np
import pytest
from scipy import stats

import mlmc_dist as md
from mlmc_dist.core.moments import PRICE, TermMoments
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.job.execution import Execution
from mlmc_dist.results.report import record
from mlmc_dist.samplers.inputs import Draws, read_inputs
from tests.samplers.solvers import (
    COSTS,
    FINEST_MEAN,
    PYTHON,
    SCRIPT,
    decaying,
    few,
    serving,
    solver_job,
)
from tests.support import assert_price, solve


def logging_to(path):
    def counted(level, z):
        with open(path, "a") as log:
            print(level, file=log)
        return decaying(level, z)

    return counted


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
def test_the_finest_of_the_costs_is_the_target(kind):
    def power(level, x):
        return x[0] ** (level + 1)

    keys = {"inputs": [stats.uniform()], "costs": [1e-4, 1e-3, 1e-2, 0.1, 1]}
    result = solve(solver_job({"kind": kind, "rmse": 0.01}, function=power, **keys))
    assert_price(result, 1 / 6, 0.01)
    assert float(result["bias"]) == 0
    assert result["sample_cost"].values == pytest.approx([1e-4, 1.1e-3, 1.1e-2, 0.11, 1.1])


def test_without_costs_levels_are_added_until_the_bias_is_small():
    result = solve(solver_job({"rmse": 0.02}, function=decaying, costs=None, cost_order=2))
    assert_price(result, 0, 0.02)


def test_a_function_a_command_and_a_server_give_the_same_bits(client, tmp_path):
    (script := tmp_path / "solver.py").write_text(SCRIPT)
    with serving(input_sizes=(1, 1)) as (url, _):
        ways = {"command": [*PYTHON, script]}, {"url": url, "name": "forward"}
        results = [md.run(solver_job(**keys), client=client) for keys in ways]
    expected = solve(solver_job(function=decaying))
    assert_price(expected, FINEST_MEAN, 0.3)
    for result in results:
        assert result.drop_attrs().identical(expected.drop_attrs())


@pytest.mark.parametrize("tag", ["", "sobol"])
@pytest.mark.parametrize("inputs", [3, 2000])
def test_a_samples_inputs_do_not_depend_on_its_batch(tag, inputs):
    sampler = md.Solver(function=lambda level, z: z[0] + z[-1], inputs=inputs).sampler(Numerics())
    whole = Batch(1, "test", Series(Term(0), tag), 0, 160)
    merged = sampler.sample(whole._replace(samples=37))[PRICE]
    merged = merged.merge(sampler.sample(whole._replace(start=37, samples=123))[PRICE])
    expected = sampler.sample(whole)[PRICE]
    assert merged.fine == pytest.approx(expected.fine)
    assert merged.replicates == pytest.approx(expected.replicates)
    assert expected.fine.variance == pytest.approx(2, abs=0.9)


@pytest.mark.parametrize("tag", ["", "sobol"])
def test_inputs_have_their_distributions_and_are_independent(tag):
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]))
    expected = stats.beta(2, 5), stats.uniform(1, 2), stats.norm(), stats.norm(), histogram
    table = {"distribution": "Uniform", "loc": 1, "scale": 2}
    draws = Draws(read_inputs([expected[0], table, "norm", stats.norm, histogram]))
    batch = Batch(0, "test", Series(Term(0), tag), 0, 1)
    drawn = np.array([draws.of(batch, index) for index in range(4096)])
    for column, distribution in zip(drawn.T, expected, strict=True):
        assert stats.kstest(column, distribution.cdf).pvalue > 1e-4
    assert abs(np.corrcoef(drawn.T) - np.eye(5)).max() < 4 / 64


def test_each_randomisation_of_the_points_is_stratified():
    draws, batch = Draws(read_inputs(["uniform"] * 3)), Batch(0, "", Series(Term(0), "sobol"), 0, 1)
    points = np.array([draws.of(batch, 32 * k + 5) for k in range(16)])
    assert (np.arange(16) == np.sort((16 * points).astype(int), axis=0).T).all()


def test_a_frozen_distribution_and_its_table_are_one_job():
    frozen, table = stats.gamma(2, 0, scale=3), {"distribution": "gamma", "a": 2, "scale": 3}
    a, b = (md.Job(**solver_job(function=decaying, inputs=[one])) for one in (frozen, table))
    assert a.stored() == b.stored()


def test_extra_outputs_need_not_be_declared():
    def several(level, z):
        return {"value": decaying(level, z), "square": z[0] ** 2, "ends": [z[1], 1 + z[1]]}

    outputs = record(solve(solver_job({"rmse": 0.1, "output_rmse": 0.14}, function=several)))[
        "outputs"
    ]
    for name, exact in {"square": 1, "ends[0]": 0, "ends[1]": 1}.items():
        assert abs(outputs[name]["value"] - exact) < 4 * outputs[name]["rmse"] < 0.6


def test_a_vector_is_estimated_stored_and_replayed(client, tmp_path):
    x, shift = np.linspace(0, 1, 50), tmp_path / "shift"

    def field(level, z):
        return x + (1 + x) * decaying(level, z) + shift.exists() * (x == 1)

    md.run(solver_job({"rmse": 0.5}, function=field), tmp_path / "s", client=client)
    result = md.run(
        finer := solver_job({"rmse": 0.2}, function=field), tmp_path / "s", client=client
    )
    assert result["value"].dims == ("component",)
    assert (result["rmse"] <= 0.2).all()
    assert (abs(result["value"] - x - (1 + x) * FINEST_MEAN) < 4 * result["rmse"]).all()
    shift.touch()
    with pytest.raises(md.JobError, match="component 49"):
        md.run(finer, tmp_path / "s", client=client)


def test_memory_does_not_grow_with_the_samples_of_ten_thousand_values(client, monkeypatch):
    x, samples, held, counts = np.arange(10_000), 400, weakref.WeakValueDictionary(), []

    def noted(*arguments, new=TermMoments.__new__):
        if (moments := new(*arguments)).size:
            held[id(moments.correction.mean)] = moments.correction.mean
            counts.append(len(held))
        return moments

    monkeypatch.setattr(TermMoments, "__new__", noted)
    result = md.run(solver_job(few(samples), function=lambda level, z: x + z[0]), client=client)
    assert (abs(result["value"] - x) < 4 / math.sqrt(samples)).all()
    assert len(counts) > samples > 5 * max(counts)


def test_the_checks_take_a_few_evaluations_of_the_cheapest_level(client, tmp_path):
    def unpaid(result):
        paid = np.array(result["samples"]) + np.append(result["samples"][1:], 0)
        return list(np.bincount(np.loadtxt(tmp_path / "calls", int), minlength=3) - paid)

    counted = logging_to(tmp_path / "calls")
    first = md.run(solver_job(function=counted), tmp_path / "s", client=client)
    assert unpaid(first) == [3, 0, 0]
    finer = md.run(solver_job({"rmse": 0.1}, function=counted), tmp_path / "s", client=client)
    assert unpaid(finer) == [7, 0, 0]


def test_a_function_that_is_not_thread_safe_gets_processes(client):
    scratch = {}

    def through_scratch(level, z):
        scratch["z"] = z
        time.sleep(0.1)
        return scratch["z"][0] + 0.3 * (1 + scratch["z"][1])

    result = md.run(solver_job(few(6), function=through_scratch), client=client)
    assert float(result["value"]) == float(solve(solver_job(few(6), function=decaying))["value"])


def test_randomness_of_its_own_is_refused_if_every_task_would_repeat_it(client):
    rng = np.random.default_rng(1)
    with pytest.raises(md.SamplingError, match="same random numbers"):
        md.run(solver_job(function=lambda level, z: rng.normal()), client=client)
    with pytest.warns(RuntimeWarning, match="does not fix"):
        md.run(solver_job(function=lambda *_: np.random.default_rng().normal()), client=client)


def test_a_dry_run_evaluates_nothing(client, tmp_path):
    def plan(rmse):
        (log := tmp_path / "calls").unlink(missing_ok=True)
        job = md.Job(**solver_job({"kind": "mlmc", "rmse": rmse}, function=logging_to(log)))
        found = Execution(job, tmp_path / "s").plan()
        assert not log.exists()
        return job, found

    job, first = plan(0.1)
    assert "first round" in first["warnings"][0]
    assert first["cost"] < md.run(job, tmp_path / "s", client=client)["cost"]
    job, forecast = plan(0.04)
    assert forecast["cost"] == pytest.approx(float(solve(job)["cost"]), rel=0.5)


def test_levels_take_costs():
    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal((2, samples))
        return decaying(fine, z), None if coarse is None else decaying(coarse, z)

    result = solve({"model": md.Levels(sample=sample, costs=COSTS), "method": {"rmse": 0.03}})
    assert_price(result, FINEST_MEAN, 0.03)
    assert list(result["sample_cost"]) == [1, 5, 20]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"function": None}, "model.function is missing"),
        ({"command": ["true"]}, "Keep one"),
        ({"function": None, "command": "python solver.py"}, r'Write \["python", "solver.py"\]'),
        ({"function": None, "command": ["./no-such-solver"]}, "there is no program"),
        ({"function": None, "url": "localhost:4242", "name": "a"}, "no server's address"),
        ({"function": None, "url": "http://localhost:4242"}, "model.name is missing"),
        ({"name": "forward"}, "only a server's model"),
        ({"inputs": 0}, "at least 1"),
        ({"inputs": [{"distribution": "unifrom"}]}, "Did you mean uniform"),
        ({"inputs": [{"distribution": "describe"}]}, "has no distribution"),
        ({"inputs": [{"distribution": "beta", "a": 1}]}, "are a, b, loc, scale"),
        ({"inputs": [stats.norm(scale=-1)]}, "does not allow"),
        ({"inputs": [stats.multivariate_normal([0, 0])]}, "must be a distribution"),
        ({"costs": [16, 4, 1]}, "from the cheapest"),
        ({"costs": [1, math.inf]}, "finite"),
        ({"cost_order": 2}, "Keep one"),
        ({"timeout": 0}, "above 0"),
        ({"on_failure": "ignore"}, "stop, skip"),
    ],
)
def test_bad_keys_are_refused(keys, complaint):
    with pytest.raises(md.JobError, match=complaint):
        md.Job(**solver_job(**{"function": decaying, **keys}))


def test_a_failure_in_a_function_sent_by_value_names_its_line():
    def broken(level, inputs):
        raise OSError("no licence")

    broken.__code__ = broken.__code__.replace(co_filename="<dynamic-code>")
    model = md.Solver(function=broken, inputs=1, costs=[1])
    with pytest.raises(md.SamplingError, match=r"no licence, at line \d+ of your script"):
        solve(md.Job(model=model, method=md.MLMC(rmse=0.1)))
