"""What an adaptive run asks for next, and what it concludes, from stated moments."""

import math
from dataclasses import replace

import pytest

from mlmc_dist.core.ledger import Entry, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.sampler import Tail
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.estimators.allocation import BudgetCap, for_budget, for_variance
from mlmc_dist.estimators.bias import Giles2008, Giles2015
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.loop import Multilevel
from mlmc_dist.estimators.sobol import SobolPoints
from tests.estimators.ledgers import (
    EXACT,
    KNOWN,
    OWN,
    Row,
    adaptive,
    cost,
    counts,
    falling,
    ledger,
    with_check,
)

SETTLED = ledger(*falling(samples=10**5))
"""Its standard error is 0.0032, and it has no bias."""


def test_counts_meet_the_target_with_and_without_zero_count_bounds():
    variances, bounds = [1, 0, 0.01, 0], [0, 50, 4, 0]
    found = for_variance(variances, [1, 2, 4, 8], 1e-4, bounds)
    parts = zip(variances[:3], bounds[:3], found[:3], strict=True)
    assert sum((v + u / n) / n for v, u, n in parts) == pytest.approx(1e-4, rel=1e-4)
    assert found[3] == 0


def test_a_budget_buys_two_samples_of_each_level_even_without_variance():
    assert for_budget([1, 0], [1, 2], 100) == [100, 2]
    assert for_budget([0, 0], [1, 100], 100) == [50, 2]


@pytest.mark.parametrize(("kurtosis", "growth"), [(3, 64), (100, 8)])
def test_samples_grow_by_steps_and_by_smaller_ones_where_events_are_few(kurtosis, growth):
    assert counts(adaptive(1e-4, EXACT).plan(ledger(Row(kurtosis=kurtosis)))) == {0: growth * 2000}


def test_a_round_asks_for_a_hundredth_to_spare_and_none_if_the_target_is_met():
    book, variance = ledger(Row(samples=10**6)), 1 + (3e-6) ** 0.5
    assert counts(adaptive(5e-4, EXACT).plan(book))[0] == pytest.approx(4.04e6 * variance, rel=1e-3)
    assert adaptive(1.003e-3, EXACT).plan(book) == {}


def test_only_the_levels_that_are_short_get_samples():
    assert list(counts(adaptive(0.003).plan(SETTLED))) == [0]


def test_a_search_for_any_variance_ends():
    estimator = adaptive(0.1, replace(EXACT, scale=None))
    assert counts(estimator.plan(ledger(Row(variance=0, samples=2**23)))) == {0: 2**26}
    assert estimator.plan(book := ledger(Row(variance=0, samples=2**24))) == {}
    assert estimator.judge(book).status == "unresolved"
    assert "scale" in estimator.judge(book).warnings[0]


def test_an_output_without_variance_is_named():
    (series, one), blank = *ledger(Row()).items(), next(iter(ledger(Row(0, 0)).values()))
    book = {series: one._replace(stats=one.stats | {"flat": blank.stats[PRICE]})}
    estimate = adaptive(Target(0.1, output_rmse=0.1), EXACT).judge(book)
    assert (estimate.status, "flat" in estimate.warnings[0]) == ("unresolved", True)


def test_a_zero_count_bound_counts_in_the_cost_only_once_many_samples_have_not_shrunk_it():
    estimator = adaptive(1e-15, EXACT)
    assert not estimator.read(ledger(Row(variance=0, samples=2**19))).is_hopeless
    assert estimator.read(ledger(Row(variance=0, samples=2**20))).is_hopeless


def test_a_tail_that_no_affordable_run_reaches_is_hopeless_at_once():
    def estimator(deviation):
        return adaptive(0.1, replace(EXACT, tail=Tail(1, deviation)))

    assert not estimator(5).read(ledger(Row())).is_hopeless
    assert estimator(7).plan(ledger(Row())) == estimator(70).plan(ledger(Row())) == {}


def test_the_limit_of_cost_without_a_max_cost():
    assert adaptive(4e-7, EXACT).plan(ledger(Row()))
    assert adaptive(3e-7, EXACT).judge(ledger(Row())).status == "too_costly"
    assert adaptive(3e-7, EXACT, max_cost=1e14).plan(ledger(Row()))


def test_an_error_below_rounding_is_never_converged():
    rough = replace(EXACT, precision=0.5)
    assert adaptive(0.1, rough).judge(ledger(Row())).status == "too_costly"
    assert adaptive(0.1, rough, max_cost=1e9).judge(ledger(Row())).status == "max_cost"


def test_a_sure_bias_adds_its_levels_at_once_and_a_doubtful_one_waits_for_samples():
    sure = ledger(*falling(bias=1))
    assert list(counts(adaptive(0.04).plan(sure))) == [4, 5, 6]
    assert list(counts(adaptive(0.04, max_level=5).plan(sure))) == [4]
    assert adaptive(0.04).read(sure).foreseen_level == 7
    assert adaptive(0.04, max_level=3).read(sure).foreseen_level == 3
    doubtful = ledger(Row(1), Row(0.05), Row(0.05), Row(0.05))
    assert max(counts(adaptive(0.02).plan(doubtful))) == 3
    assert max(counts(adaptive(0.06).plan(doubtful))) == 4


def test_levels_to_come_are_foreseen_at_the_best_order_and_count_in_the_forecast():
    fast, free = ledger(*falling(bias=1, alpha=3, first=1e-9)), replace(KNOWN, weak_order=None)
    assert adaptive(1e-3, free).read(fast).foreseen_level == 5
    assert adaptive(1e-4, free).read(fast).foreseen_level == 6
    assert adaptive(1e-3, free).read(ledger(*falling(bias=1, first=1e-9))).foreseen_level == 8
    for beta, falls in ((0, 1), (2, 2)):
        rows = falling(bias=1, beta=beta, first=1e-4)
        last = adaptive(1e-3).read(ledger(*rows)).foreseen_level
        variances = [row.variance for row in rows]
        variances += [variances[-1] / 2 ** (falls * k) for k in range(1, last - 2)]
        need = sum(math.sqrt(v * 2**k) for k, v in enumerate(variances)) ** 2 / 1e-6
        share = 0.05 if beta else 0.2
        assert adaptive(1e-3).forecast(ledger(*rows)) == pytest.approx(need / (1 - share))


def test_a_forecast_is_unknown_at_first_and_lies_between_the_spent_and_the_limit():
    assert math.isnan(adaptive(1).forecast({}))
    assert adaptive(1).forecast(SETTLED) == spent(SETTLED)
    assert adaptive(1e-5, max_cost=1e7).forecast(SETTLED) == 1e7


def test_the_stated_bias_holds_what_noise_may_hide_as_far_as_the_target_has_room():
    book = ledger(Row(1, 1e-6), Row(0, 1e-6), Row(0, 1e-6), Row(0, 0.2))
    roomy, tight, missed = (adaptive(rmse).judge(book) for rmse in (1, 0.012, 0.005))
    assert roomy.bias == pytest.approx(0.01, rel=1e-3)
    assert (tight.status, tight.rmse) == ("converged", pytest.approx(0.012, rel=1e-3))
    assert tight.rmse < 0.012 * (1 - 1e-6)
    assert missed.bias == pytest.approx(0.005 * 0.2**0.5)


@pytest.mark.parametrize(("bias", "left"), [(0.1, 0.95), (0.8, 1 - 0.8**2), (0.9, 0.95)])
def test_a_bias_that_cannot_be_refined_is_made_room_for_if_that_can_succeed(bias, left):
    book = ledger(*falling(bias=8 * bias * 1e-3, first=1e-14, samples=10**6))
    wanted = counts(adaptive(1e-3, max_level=3).plan(book))
    assert wanted == {0: pytest.approx(1.012e6 / left, rel=2e-3)}


def test_a_cost_limit_is_spread_over_what_it_can_resolve():
    book = ledger(*falling(bias=0.004, first=1e-4))
    wanted = counts(adaptive(1e-9, max_cost=1e5).plan(book))
    assert list(wanted) == [0]
    assert adaptive(1e-9, EXACT, max_cost=1e5).plan(ledger(Row(samples=99_000)))
    shared = counts(adaptive(1e-9, max_cost=3e5).plan(ledger(*falling(first=1))))
    assert shared[0] / shared[1] == pytest.approx(8**0.5, rel=0.05)


def test_a_run_that_ran_out_is_told_a_cost_only_if_more_would_do():
    (short,) = adaptive(1e-3, EXACT, max_cost=2000).judge(ledger(Row())).warnings
    assert short.endswith("method.max_cost to about 1e+06.")
    (early,) = adaptive(1e-3, EXACT, max_cost=1e7).judge(ledger(Row())).warnings
    assert early.endswith("Raise method.max_cost.")
    waiting = ledger(Row()) | {Series(Term(1, 0)): Entry(2000, 2.0, {})}
    assert adaptive(1).judge(waiting).status == "max_cost"


@pytest.mark.parametrize(
    ("target", "key"), [(Target(1e-9), "method.rmse"), (Target(0, 1e-9), "method.relative_rmse")]
)
def test_a_refusal_names_the_key_that_governs(target, key):
    assert f"Raise {key}," in adaptive(target, EXACT).judge(ledger(Row(1))).warnings[0]


def test_a_share_of_an_estimate_in_its_noise_is_pursued_for_a_while():
    estimator, lost = adaptive(Target(0, 0.1), EXACT), Row(2.9 * 2**-14, samples=2**28)
    assert estimator.read(ledger(Row(0))).targets == {
        PRICE: pytest.approx(0.1 / 2000**0.5, rel=0.01)
    }
    assert estimator.plan(ledger(lost._replace(mean=0, samples=2**27)))
    assert estimator.plan(ledger(lost._replace(mean=3.1 * 2**-14)))
    assert adaptive(Target(1e-5, 0.1), EXACT).plan(ledger(lost))
    assert estimator.plan(ledger(lost)) == {}
    assert "told from 0" in estimator.judge(ledger(lost)).warnings[0]
    assert replace(estimator, max_cost=2**28).judge(ledger(lost)).status == "max_cost"


def test_a_users_function_is_checked_before_the_run_may_end():
    estimator = adaptive(0.01, OWN)
    assert estimator.plan(SETTLED) == {Series(Term(10, 3), " check"): 250}
    assert "check its bias" in estimator.judge(SETTLED).warnings[0]
    assert max(counts(adaptive(0.003, OWN).plan(SETTLED))) == 0
    for unchecked in (adaptive(0.01), adaptive(0.01, OWN, rule=Giles2008)):
        assert unchecked.plan(SETTLED) == {}
    assert estimator.plan(ledger(*falling(11, samples=10**5))) == {}


@pytest.mark.parametrize(
    ("check", "passes"),
    [(Row(0.0044, 1e-8, 250), True), (Row(0.0047, 1e-8, 250), False), (Row(0, 0.01, 250), False)],
)
def test_a_check_must_show_a_bias_of_under_half_the_rmse_or_its_levels_join(check, passes):
    estimator, book = adaptive(0.01, OWN), with_check(SETTLED, check)
    assert list(counts(estimator.plan(book))) == ([] if passes else [*range(4, 11)])
    assert estimator.judge(book).bias > 0.0048
    assert max(counts(replace(estimator, max_level=6).plan(book)), default=6) == 6


def test_where_none_can_join_a_check_gets_samples_until_its_noise_is_not_the_cause():
    estimator = adaptive(0.003, OWN, max_level=3)
    noisy, clear, passed = (
        estimator.plan(with_check(SETTLED, Row(mean, variance, 250)))
        for mean, variance in ((0.0015, 6e-5), (1, 1e-8), (0, 2e-4))
    )
    assert noisy == {Series(Term(10, 3), " check"): 2000}
    assert list(counts(clear)) == list(counts(passed)) == [0]


def test_and_then_replaces_the_extrapolation():
    book = with_check(ledger(*falling(bias=1, samples=10**5)), Row(0, 1e-8, 250))
    assert adaptive(0.01, OWN, max_level=3).judge(book).status == "converged"
    assert adaptive(0.01, OWN).judge(book).bias > 0.1


def test_a_checked_bias_takes_its_room_from_the_variance():
    book = with_check(SETTLED, Row(0.0015, 1e-12, 250))
    assert list(counts(adaptive(0.0035, OWN).plan(book))) == [0]
    assert list(counts(adaptive(0.003, OWN, max_level=3).plan(book))) == [0]


def test_a_check_counts_only_for_the_level_that_it_starts_from():
    book = with_check(SETTLED, Row(1, 1e-8, 250)) | ledger(*falling(5, samples=10**5))
    assert list(adaptive(0.01, OWN).plan(book)) == [Series(Term(10, 4), " check")]


def test_a_known_bias_is_stated_as_it_is():
    estimator = adaptive(0.01, OWN, max_level=3, known_biases={PRICE: 0.002})
    assert (estimator.judge(SETTLED).status, estimator.judge(SETTLED).bias) == ("converged", 0.002)


def test_a_pilot_takes_a_quarter_of_the_room_and_at_least_a_granule():
    wanted = {Series(Term(0)): 2, Series(Term(1, 0)): 1000}
    found = [list(BudgetCap(room, cost, 2).pilot(wanted).values()) for room in (12e3, 1200, 7, 5)]
    assert found == [[2, 1000], [2, 100], [2, 2], []]


def test_new_levels_come_first_while_they_leave_half_the_room():
    book, (old, new) = ledger(Row()), (Series(Term(0)), Series(Term(1, 0)))
    wanted = {old: 12_000, new: 1000}
    assert BudgetCap(12_000, cost, 2).round(wanted, book) == wanted
    assert BudgetCap(4000, cost, 2).round(wanted, book) == {old: 4000, new: 1000}
    assert BudgetCap(3900, cost, 2).round(wanted, book) == {old: 5900}
    assert BudgetCap(3000, cost, 2).round({new: 1000}, book) == {new: 1000}
    assert BudgetCap(3000, cost, 2).round({old: 2100, new: 1500}, book) == {old: 2100}
    assert BudgetCap(1000, cost, 2).round({new: 1000}, book) == {}


def points(rmse, *rows, hierarchy=EXACT, **keys):
    return counts(
        adaptive(rmse, hierarchy, steps=SobolPoints, pilot=512, **keys).plan(ledger(*rows))
    )


def test_points_are_doubled_hopefully_and_further_while_that_costs_less_than_a_round():
    for samples, doublings in ((2**10, 4), (2**20, 3)):
        error = math.sqrt(1.254 / samples)
        assert points(error / 7, Row(samples=samples, gain=1)) == {0: samples << doublings}


def test_but_a_zero_count_bound_is_sure_to_fall_fourfold():
    assert points(2 / 2**14.9, Row(0, 0, 2**10, gain=1)) == {0: 2**15}


def test_points_grow_by_steps_once_they_cost_something_and_never_beyond_the_sequence():
    assert points(1e-5, Row(samples=2**15, gain=1)) == {0: 2**20}
    assert points(1e-5, Row(samples=2**8, gain=1)) == {0: 2**19}
    assert points(1e-9, Row(samples=2**35, gain=1), max_cost=1e18) == {0: 2**36}


def test_points_leave_half_of_a_cost_limit_for_finer_levels():
    assert points(1e-5, Row(samples=2**10, gain=1), max_cost=2**14) == {0: 2**14}
    assert points(1e-5, Row(samples=2**10, gain=1), max_cost=14_000) == {0: 2**13}
    assert points(1e-5, Row(samples=2**10, gain=1), max_cost=1000) == {0: 2**10}


def test_a_new_level_starts_with_half_the_cost_of_the_last_or_a_pilot():
    rows = falling(bias=1, samples=2**13, gain=100)
    assert points(0.04, *rows, hierarchy=KNOWN) == {4: 2**11, 5: 512, 6: 512, 7: 512}
    doubtful = [Row(0.05, gain=1, samples=2048)] * 4
    assert points(0.06, *doubtful, hierarchy=KNOWN) == {4: 512}


@pytest.mark.parametrize(
    ("samples", "gain", "order"),
    [(2**15, 1, 2), (2**16, 1, 1), (2**16, 0.1, 1), (2**16, 2**5.5, 1.5), (2**16, 2**20, 2)],
)
def test_many_points_are_forecast_to_gain_no_faster_than_they_have(samples, gain, order):
    book = ledger(Row(samples=samples, gain=gain * 1.254))
    forecast = adaptive(1e-4 / math.sqrt(gain * samples), EXACT, steps=SobolPoints).forecast(book)
    assert 0.99 < forecast / samples / 1e8 ** (1 / order) < 2.01


@pytest.mark.parametrize("samples", [2**15, 2**16])
def test_points_are_forecast_to_cost_no_more_than_random_ones_nor_less_tha_zero_count_bounds(
    samples,
):
    loose = adaptive(0.1, EXACT, steps=SobolPoints).forecast(ledger(Row(samples=samples, gain=1)))
    assert loose == samples
    blank = ledger(Row(0, 0, 16 * samples, gain=1))
    assert adaptive(1e-15, EXACT, steps=SobolPoints).read(blank).is_hopeless == (samples == 2**16)


def test_and_no_less_where_their_scatter_is_tiny():
    book = ledger(Row(0, 1e-20, 2**20, kurtosis=1e6, gain=1))
    assert adaptive(1e-15, EXACT, steps=SobolPoints).read(book).is_hopeless


def test_a_certain_term_gets_the_fewest_samples():
    plan = adaptive(1, replace(KNOWN, certain=frozenset([Term(0)]))).plan({})
    assert counts(plan) == {0: 2, 1: 2000, 2: 2000, 3: 2000}


def test_one_level_leaves_all_of_the_error_to_its_variance_and_says_what_it_cannot_show():
    estimator, book = adaptive(1.02e-3, max_level=0), ledger(Row(samples=10**6))
    assert estimator.plan(book) == {}
    assert (estimator.judge(book).status, len(estimator.judge(book).warnings)) == ("complete", 1)
    assert adaptive(1e-4, max_level=0, max_cost=1e6).judge(book).status == "max_cost"


def test_an_exact_level_has_no_bias_whatever_its_corrections():
    estimator = adaptive(0.1, replace(KNOWN, exact_level=3))
    assert estimator.judge(ledger(*falling(bias=1))).bias == 0


def test_a_bias_that_is_left_is_put_down_to_the_limit_that_left_it():
    book = ledger(*falling(bias=1))
    assert adaptive(0.1, max_level=3).judge(book).status == "max_level"
    assert adaptive(0.1, max_cost=3e4).judge(book).status == "max_cost"
    assert adaptive(0.01, max_level=3, max_cost=3e4).judge(book).status == "max_cost"


def test_rounding_ends_a_run_that_could_be_afforded():
    estimator = adaptive(0.01, replace(EXACT, precision=0.5))
    assert estimator.plan(ledger(Row())) == {}
    assert "rounding" in estimator.judge(ledger(Row())).warnings[0]


def test_giles_2015_is_contradicted_only_by_a_bias_far_above_its_target():
    book = ledger(Row(1, 1e-9), *(Row(mean, 1e-9) for mean in (1e6, 0.02, 0.01)))
    found = [adaptive(rmse, rule=Giles2015).judge(book).status for rmse in (0.005, 0.003)]
    assert found == ["converged", "biased"]
    assert adaptive(0.003, replace(KNOWN, exact_level=3), rule=Giles2015).judge(book).bias == 0


def test_a_level_gets_the_most_samples_that_any_quantity_needs():
    ((series, one),), (quiet,) = ledger(Row()).items(), ledger(Row(variance=0.25)).values()
    book = {series: one._replace(stats=one.stats | {"quiet": quiet.stats[PRICE]})}
    assert adaptive(Target(0.01, output_rmse=0.01), EXACT).plan(book)[series] > 10_000
    assert list(adaptive(0.01, EXACT).read(book).targets) == [PRICE]


def test_a_limit_is_spent_to_the_last_step():
    exact = ledger(Row(samples=10**6))
    assert adaptive(1e-9, EXACT, max_cost=1.05e6).plan(exact) == {Series(Term(0)): 1_050_000}
    assert adaptive(1e-9, EXACT, max_cost=0.8e6).plan(exact) == {}


def test_a_limit_that_is_not_reached_changes_nothing():
    assert adaptive(0.003, max_cost=1e9).plan(SETTLED) == adaptive(0.003).plan(SETTLED)


def test_a_check_is_judged_by_the_error_that_a_limit_allows():
    book = with_check(SETTLED, Row(1e-4, 1e-12, 250))
    assert max(counts(adaptive(1e-9, OWN, max_cost=1e7).plan(book))) <= 3


def test_first_levels_without_any_variance_are_checked_before_they_are_searched():
    blank = ledger(*[Row(0, 0, payoff=0)] * 4)
    assert list(counts(adaptive(0.1, replace(OWN, scale=None)).plan(blank))) == [10]


def test_a_mean_within_its_noise_adds_no_level():
    book = ledger(Row(1, 1e-6), Row(0, 1e-6), Row(0, 1e-6), Row(0.0105, 0.2))
    assert adaptive(0.02).plan(book) == {}


def test_a_share_is_of_the_estimate_and_a_certain_zero_meets_it():
    assert adaptive(Target(0, 0.1), EXACT).read(ledger(Row(-5))).targets == {PRICE: 0.5}
    estimator = adaptive(Target(0, 0.1), replace(EXACT, scale=0))
    assert estimator.plan(ledger(Row(0, 0))) == {}
    assert estimator.judge(ledger(Row(0, 0))).status == "converged"


def test_points_on_many_levels_are_forecast_to_cost_no_more_than_random_ones():
    book = ledger(*falling(first=1, beta=1, samples=2**10, gain=1.254))
    quasi, random = (
        adaptive(0.09, steps=kind).read(book).of(PRICE) for kind in (SobolPoints, Multilevel)
    )
    assert quasi.need() == random.need()
