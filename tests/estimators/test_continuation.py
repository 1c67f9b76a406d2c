"""Expensive samples: the cost beside the optimum, and how the samples are chosen."""

import math

import numpy as np
import pytest

import mlmc_dist as md
from benchmarks import expensive
from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import PRICE, TermMoments
from mlmc_dist.estimators.allocation import on_top
from mlmc_dist.results.report import summary
from tests.support import solve


def lane_of(name, **method):
    return expensive.CASES[name], expensive.lane_of(expensive.CASES[name], **method)


def runs(name, seeds, **method):
    case, lane = lane_of(name, **method)
    return [expensive.run(case, lane, seed) for seed in range(seeds)]


@pytest.mark.parametrize(
    ("name", "rmse"),
    [("quartering", 0.01), ("quartering-listed", 0.012), ("powers", 0.0088), ("two-models", 0.007)],
)
def test_the_cost_is_near_the_optimum(name, rmse):
    case, lane = lane_of(name, rmse=rmse)
    estimates = [estimate for estimate, _ in runs(name, 20, rmse=rmse)]
    assert {x.status for x in estimates} == {"converged"}
    assert (
        max(x.cost for x in estimates) <= 1.5 * expensive.optimum(case, lane.sampler.cost, rmse)[0]
    )


@pytest.mark.parametrize(("name", "rmse", "most"), [("exceeding", 0.02, 4), ("skewed", 0.1, 4)])
def test_rare_or_skewed_corrections_cost_a_few_times_the_optimum(name, rmse, most):
    case, lane = lane_of(name, rmse=rmse)
    estimates = [estimate for estimate, _ in runs(name, 16, rmse=rmse)]
    least = expensive.optimum(case, lane.sampler.cost, rmse)[0]
    assert np.mean([x.cost for x in estimates]) <= most * least
    assert all(abs(x.price - case.mean) <= 4 * x.rmse <= 4 * rmse for x in estimates)


def test_rounds_keep_many_slots_busy():
    estimates, spans = zip(*runs("quartering-listed", 5, rmse=0.02), strict=True)
    assert sum(x.cost for x in estimates) / expensive.SLOTS / sum(map(sum, spans)) >= 0.85


def test_corrections_that_are_all_zero_neither_hide_a_bias_nor_call_for_endless_levels():
    for estimate, _ in runs("exceeding", 8, rmse=0.02):
        assert estimate.status == "converged"
        assert abs(estimate.price - expensive.CASES["exceeding"].mean) <= 4 * estimate.rmse
        assert len(estimate.levels) <= 7


def test_the_unit_of_cost_changes_nothing():
    def samples(unit):
        model = md.Solver(function=expensive.CASES["halving"].quantity, inputs=2, costs=unit)
        return solve(md.Job(model=model, method=md.MLMC(rmse=0.1))).samples.values.tolist()

    assert samples([2.0**-40, 2.0**-37, 2.0**-34]) == samples([2.0**50, 2.0**53, 2.0**56])


def test_max_cost_leaves_room_for_the_finest_listed_level():
    for estimate, _ in runs("powers", 5, rmse=1e-4, max_cost=100):
        assert estimate.status == "max_cost"
        assert estimate.cost <= 100
        assert estimate.levels[-1].term.fine == 4
        assert estimate.rmse < 0.009


def test_max_level_states_the_bias_that_it_leaves():
    ((estimate, _),) = runs("quartering", 1, rmse=0.005, max_level=2)
    assert estimate.status == "max_level"
    assert estimate.bias == pytest.approx(0.3 / 16, rel=0.5)


@pytest.mark.parametrize(
    "function",
    [
        lambda level, x: x[0] + 0.1 * level * (1 + x[1]),
        lambda level, x: x[0] + 0.005 * level,
        lambda level, x: x[0] + 0.2 * (-1) ** level,
        lambda level, x: [x[0], x[1] + 0.1 * level],
        lambda level, x: [x[0] + 1e-3 * 2**level * x[1], 0.5 * x[1]],
    ],
    ids=["noisy", "small", "swinging", "vector", "growing vector"],
)
def test_corrections_that_do_not_fall_end_the_run_early(function):
    model = md.Solver(function=function, inputs=2, cost_order=2)
    result = solve(md.Job(model=model, method=md.MLMC(rmse=0.05)))
    assert result.status == "max_level"
    assert "do not fall" in str(result.warnings.values)
    assert result.level.max() <= 6


def test_statistics_of_levels_that_do_not_converge_are_not_called_converged():
    model = md.Solver(function=lambda level, x: x[0] + 0.1 * level, inputs=1, cost_order=2)
    result = solve(md.Job(model=model, statistics=md.Statistics(quantiles=[0.75], rmse=0.15)))
    assert result.status == "max_level"
    assert "do not fall" in str(result.warnings.values)


def test_a_limit_on_the_levels_lets_a_run_go_past_corrections_that_do_not_fall():
    def late(level, x):
        return x[0] + 0.1 * max(5 - level, 0) + 4.0 ** -max(level - 3, 2) * (1 + x[1])

    model = md.Solver(function=late, inputs=2, cost_order=2)
    result = solve(md.Job(model=model, method=md.MLMC(rmse=0.05, max_level=12)))
    assert result.status == "converged"
    assert abs(result.value) <= 4 * result.rmse


def test_a_solver_that_never_varies_ends_unresolved():
    model = md.Solver(function=lambda level, inputs: 1.0, inputs=1, costs=[1, 10, 100])
    result = solve(md.Job(model=model, method=md.Auto(rmse=0.01)))
    assert result.status == "unresolved"
    assert result.cost < 4000


def test_sobol_points_count_only_on_levels_where_they_pay():
    model = md.Solver(function=expensive.CASES["quartering"].quantity, inputs=2, cost_order=2)
    points, random = (solve(md.Job(model=model, method=x(rmse=0.02))) for x in (md.Auto, md.MLMC))
    assert points.cost < random.cost / 2
    assert points.samples[-1] < 32
    assert abs(points.value) <= 4 * points.rmse <= 0.08


@pytest.mark.parametrize("method", [md.Unbiased(rmse=0.1), md.MLMC(rmse=0.1, levels="best")])
def test_methods_that_cannot_do_with_few_samples_are_refused(method):
    model = md.Solver(function=expensive.CASES["quartering"].quantity, inputs=2)
    with pytest.raises(md.JobError, match="expensive"):
        md.Job(model=model, method=method)


def test_samples_already_taken_spare_the_other_levels():
    assert on_top([1, 1], [1, 100], 0.02, [0, 0], [2, 100]) == pytest.approx([100, 100], rel=1e-3)
    assert on_top([1, 1], [1, 100], 0.005, [0, 0], [2, 100], spared=[1]) == [math.inf] * 2


@pytest.mark.parametrize(
    ("method", "samples"),
    [(md.Convergence(), {0: 25, 1: 25, 2: 25}), (md.MC(samples=10), {2: 10})],
    ids=["convergence", "mc"],
)
def test_a_fixed_size_ends_on_the_finest_listed_level(method, samples):
    model = md.Solver(function=expensive.CASES["quartering"].quantity, inputs=2, costs=[1, 4, 16])
    assert solve(md.Job(model=model, method=method)).samples.to_series().to_dict() == samples


def test_a_scale_guards_against_a_rare_event_on_the_finest_level_alone():
    def cracking(level, z):
        return z[0] + 0.01 * level * z[1] + 5.0 * (level == 2) * (z[1] > 2.053749)  # 2% of samples

    case = expensive.Case(cracking, 0.1, {"costs": [1, 4, 16], "scale": 5}, ())
    lane = expensive.lane_of(case, rmse=0.03)
    errors = [expensive.run(case, lane, seed)[0].price - case.mean for seed in range(40)]
    assert math.sqrt(np.mean(np.square(errors))) <= 1.4 * 0.03


def errors_of(name, seeds, **method):
    """The realised errors and the stated ones."""
    mean = expensive.CASES[name].mean
    return np.array([(x.price - mean, x.rmse) for x, _ in runs(name, seeds, **method)]).T


@pytest.mark.parametrize("limit", expensive.LIMITS)
@pytest.mark.parametrize(("name", "most"), [("lognormal", 0.03), ("shaken", 0.24)])
def test_a_skewed_output_at_a_set_cost_has_an_error_bar_of_its_true_width(name, most, limit):
    errors, stated = errors_of(name, 60, **expensive.LIMITS[limit])
    assert math.sqrt(np.mean(errors**2)) <= most  # plain Monte Carlo has 0.48
    assert 0.7 <= np.median(stated) / math.sqrt(np.mean(errors**2)) <= 2
    assert all(abs(errors) <= 4 * stated)


def test_tiny_corrections_of_a_skewed_output_get_few_samples():
    for estimate, _ in runs("lognormal", 10, rmse=0.05):
        assert estimate.status == "converged"
        assert estimate.levels[-1].samples <= 8
        assert estimate.levels[-1].variance < 1e-4  # it is 1e-6


def test_a_jump_is_not_hidden_by_small_smooth_corrections():
    errors, stated = errors_of("jumping", 100, rmse=0.02)
    assert all(abs(errors) <= 4 * stated)
    assert max(stated) <= 0.02


def test_a_value_whose_first_samples_hold_one_small_event_is_sampled_further():
    lane = expensive.lane_of(expensive.Case(lambda k, z: z[0], 0, {"costs": [1]}, ()), rmse=0.01)
    stats = {PRICE: TermMoments.of(np.array([0.0] * 31 + [0.01]))}
    ((series, samples),) = lane.estimator.plan({}).items()
    assert lane.estimator.plan({series: Entry(samples, 1, stats)})[series] > 100


def test_a_small_event_of_a_correction_does_not_size_a_value_that_has_yet_to_vary():
    case = expensive.Case(lambda k, z: z[0], 0, {"costs": [1, 4]}, ())
    estimator = expensive.lane_of(case, rmse=0.01).estimator
    value, correction = estimator.plan({})
    fine = np.array([0.0] * 14 + [0.01])
    ledger = {
        value: Entry(32, 1, {PRICE: TermMoments.of(np.zeros(32))}),
        correction: Entry(15, 5, {PRICE: TermMoments.of(fine, 0.99 * fine)}),
    }
    assert estimator.plan(ledger)[value] > 100


def test_a_result_says_what_its_few_samples_cannot_show():
    def result(**keys):
        model = md.Solver(function=expensive.CASES["quartering"].quantity, inputs=2, **keys)
        return solve(md.Job(model=model, method=md.MLMC(rmse=0.1)))

    listed = result(costs=[1, 4, 16])
    fewest = int(listed.samples[-1])
    chance = f"{100 * (1 - 0.05 ** (1 / fewest)):.2g}%"
    (line,) = listed.assumptions.item().splitlines()
    assert f"{fewest} samples of level 2 could miss one with a chance of {chance}" in line
    assert line in summary(listed)
    assert not result(costs=[1, 4, 16], scale=1).assumptions.item()
    assert "corrections fall beyond level" in result(cost_order=2, scale=1).assumptions.item()
