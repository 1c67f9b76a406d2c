"""Estimators that work in stages, from stated moments: pilots, chosen levels, and the rest."""

import math
from dataclasses import replace

import pytest

from mlmc_dist.core.ledger import Entry, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.allocation import most_of
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.bracket import UNKNOWN, Bracket, as_price
from mlmc_dist.estimators.budget import AtBudget, Budgeted
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import Estimate, Total, summarise, with_formula_noted
from mlmc_dist.estimators.fixed import Convergence, consistency
from mlmc_dist.estimators.level_choice import LevelSubset, all_terms, extend, read_pilots
from mlmc_dist.estimators.pilot import Chosen, Standard
from mlmc_dist.estimators.variance import tagged
from tests.estimators.ledgers import (
    EXACT,
    KNOWN,
    Row,
    adaptive,
    counts,
    entry,
    falling,
    ledger,
    levels,
)

RULE = Robust(KNOWN)


def chosen(rmse, hierarchy=KNOWN, choose=True, **keys):
    return Chosen(adaptive(rmse, hierarchy, **keys), choose, weighted=False)


def tags(plan):
    return {series.tag for series in plan}


def skipping(plan):
    return {s.term: n for s, n in plan.items() if s.term.coarse not in (None, s.term.fine - 1)}


def test_a_pilot_is_five_times_as_rough_as_the_run_and_may_be_enough():
    pilot = ledger(*falling(), tag="survey")
    assert tags(chosen(0.004).plan(pilot)) == {"survey"}
    assert "survey" not in tags(chosen(0.005).plan(pilot))
    assert chosen(0.1).plan(pilot) == {}
    assert chosen(0.1).judge(pilot).status == "converged"
    assert Target(1, 2, 3).loosened(5) == Target(5, 10, 15)
    assert Target(1).loosened(5).output_rmse is None


def test_it_takes_a_quarter_of_a_limit_but_at_least_its_pilot():
    assert counts(chosen(0.01, max_cost=48_000).plan({}))[0] == 200
    assert counts(chosen(0.01, max_cost=40).plan({})) == dict.fromkeys(range(4), 2)


def test_nothing_follows_a_pilot_that_is_hopeless_or_has_no_error():
    assert chosen(2e-7).plan(ledger(*falling(), tag="survey")) == {}
    blank = ledger(*[Row(0, 0, 2**24, payoff=0)] * 4, tag="survey")
    assert chosen(0.1, replace(KNOWN, scale=None)).plan_after_pilot(blank) == {}


def test_a_second_start_that_the_limit_cannot_afford_is_not_made():
    pilot = ledger(*falling(samples=10**4), tag="survey")
    assert tags(chosen(1e-3, max_cost=5e5).plan(pilot)) == {"survey"}


def test_terms_that_skip_levels_get_a_small_share_of_the_cost_or_none():
    pilot = ledger(*falling(6, samples=10**6), tag="survey")
    plan = chosen(6e-4).plan(pilot)
    cost = sum(n * 2**term.fine for term, n in skipping(plan).items())
    assert max(skipping(plan).values()) == 20_000
    assert cost <= 0.05 * spent(pilot)
    small = ledger(*falling(6), tag="survey")
    assert skipping(chosen(0.01).plan(small)) == {Term(2, 0): 262}
    assert skipping(chosen(0.01, choose=False).plan(small)) == {}
    assert tags(chosen(0.01).plan(ledger(*falling(3), tag="survey"))) == {""}


def test_further_pilots_give_way_to_a_limit():
    pilot = ledger(*falling(bias=0.2, samples=4000), tag="survey")
    assert tags(chosen(0.02).plan_after_pilot(pilot)) == {"pilot"}
    assert tags(chosen(0.02, max_cost=3.5e5).plan_after_pilot(pilot)) == {""}


def piloted(skip_variance):
    book = ledger(*falling(5, beta=0, first=0.1), tag="survey")
    return book | {Series(Term(3, 0), "pilot"): entry(Term(3, 0), Row(0, skip_variance))}


def test_the_subset_is_the_cheapest_and_once_begun_it_is_kept():
    assert list(counts(chosen(0.005).plan(piloted(0.1)))) == [0, 3, 4]
    assert list(counts(chosen(0.005, choose=False).plan(piloted(0.1)))) == [0, 1, 2, 3, 4]
    assert 3 in counts(chosen(0.005).plan(ledger(*falling(5), tag="survey") | piloted(10)))
    begun = piloted(0.1) | ledger(*falling(6))
    assert not skipping(chosen(0.005).plan(begun))
    assert len(chosen(0.005).judge(begun).levels) == 6
    assert chosen(1e-3).forecast(begun) < chosen(1e-3).forecast(piloted(0.1)) / 5
    assert list(counts(chosen(0.01).plan(ledger(*falling(2), tag="survey")))) == [0, 1]


def test_a_subset_counts_the_steps_of_both_paths():
    book = ledger(*falling(2, first=4), tag="survey") | ledger(Row(1), Row(0, 3))
    wanted = counts(chosen(0.01, choose=False, max_level=1).plan(book))
    assert wanted[0] / wanted[1] == pytest.approx(1, rel=0.01)


def test_a_budget_keeps_to_the_subset_that_it_began():
    estimator = AtBudget(RULE, (0, 1, 2), 1e4, 100, choose=True, weighted=False)
    assert len(estimator.plan({})) == 6
    assert len(replace(estimator, choose=False).plan({})) == 3
    pilots = {
        Series(term, "pilot"): entry(term, Row(0, 1 if term.coarse is None else 0.01))
        for term in all_terms((0, 1, 2))
    }
    assert list(counts(estimator.plan(pilots))) == [0, 2]
    assert list(counts(estimator.plan(pilots | ledger(*falling(3))))) == [0, 1, 2]
    assert math.isnan(estimator.judge({}).price)


def test_a_weight_is_left_at_one_where_its_pilot_cannot_tell_and_at_zero_where_it_cannot_pay():
    def weight(row, below):
        subset = extend(LevelSubset(below, {0: 1.0}), levels(Row(), row)[1], 1, weighted=True)
        return subset.weights[0]

    assert 0 < weight(Row(variance=0.5), 0.5) < 1
    assert weight(Row(variance=0.5, kurtosis=100), 0.5) == weight(Row(payoff=0), 0.5) == 1
    assert weight(Row(variance=0.5), 1.5) == 0


def test_a_sweep_keeps_to_the_stretches_that_it_began():
    estimator = Budgeted(RULE, ((0, 1),), 1e4, 100)
    pilots = ledger(*falling(2), tag="pilot")
    begun = {Series(Term(0), "to 9000"): 9000, Series(Term(1, 0), "to 500"): 500}
    book = pilots | {s: entry(s.term, Row(samples=n)) for s, n in begun.items()}
    assert estimator.plan(pilots) != begun == estimator.plan(book)
    assert estimator.judge(book)[0].price == 0
    short = book | {Series(Term(0), "to 9000"): entry(Term(0), Row(samples=10))}
    assert math.isnan(estimator.judge(short)[0].price)
    assert math.isnan(estimator.judge(pilots)[0].price)


def test_a_shared_sweep_has_no_forecast_before_its_pilots():
    alone, shared = (Budgeted(RULE, members, 1e4, 100) for members in (((0, 1),), ((0, 1),) * 2))
    assert alone.forecast({}) == 1e4 + 300
    waiting = ledger(Row(), Row(samples=1), tag="pilot")
    assert math.isnan(shared.forecast({}))
    assert math.isnan(shared.forecast(waiting))


def test_standard_monte_carlo_follows_only_a_search_that_found_its_grid():
    search = ledger(*falling(samples=10**5))
    estimator = Standard(adaptive(0.01))
    assert estimator.plan(search) == {Series(Term(3), "standard 3"): 2000}
    assert estimator.forecast(search) == spent(search)
    assert len(estimator.judge(search).levels) == 4
    begun = search | {Series(Term(3), "standard 3"): entry(Term(3), Row())}
    assert estimator.forecast(begun) > spent(begun)
    assert Standard(adaptive(1e-9)).plan(search) == {}
    assert Standard(adaptive(1e-9)).judge(search).status == "too_costly"
    assert Standard(adaptive(1e-9)).forecast(search) > 1e13
    assert Standard(adaptive(0.1, EXACT)).plan(ledger(Row())) == {}


def warnings(*rows, hierarchy=KNOWN):
    return " ".join(Convergence(Robust(hierarchy), (), 0).judge(ledger(*rows)).warnings)


def test_the_test_of_convergence_warns_of_what_it_should_and_no_more():
    assert warnings(*falling(bias=1, kurtosis=99)) == warnings(Row()) == ""
    assert "kurtosis" in warnings(*falling(bias=1, kurtosis=101))
    assert warnings(*falling(beta=0), hierarchy=replace(KNOWN, exact_level=0)) == ""
    noisy = [Row(1), *[Row(1.5 / 2000**0.5)] * 3]
    assert "lost in its noise" in warnings(*noisy)
    assert "does not fall" in warnings(*noisy)
    for apart, is_named in ((3.9, False), (4.1, True)):
        first, *rest = falling(bias=1)
        assert (
            "telescope" in warnings(first._replace(mean=1 + apart * 1e-3**0.5), *rest)
        ) == is_named


@pytest.mark.parametrize(("count", "fitted"), [(5, 3), (9, 4)])
def test_its_rates_come_from_the_finer_half_and_from_at_least_three(count, fitted):
    rows = list(falling(count))
    rows[-fitted] = rows[-fitted]._replace(variance=1)
    assert Convergence(RULE, (), 0).judge(ledger(*rows)).rates.beta > 2.5
    rows = list(falling(count))
    rows[-fitted - 1] = rows[-fitted - 1]._replace(variance=1)
    assert Convergence(RULE, (), 0).judge(ledger(*rows)).rates.beta == pytest.approx(2)


def test_means_that_differ_by_rounding_are_consistent():
    certain = replace(KNOWN, scale=0)
    assert consistency(levels(Row(1 + 1e-7, 0), Row(0, 0, payoff=0), hierarchy=certain))[1] < 1
    assert consistency(levels(Row(1 + 1e-5, 0), Row(0, 0, payoff=0), hierarchy=certain))[1] > 4
    assert consistency(levels(Row(0, 0), Row(0, 0, payoff=0), hierarchy=certain))[1] > 4
    assert consistency([]) == []


def test_a_sum_without_samples_or_without_noise():
    assert math.isnan(summarise([], RULE, 0).price)
    certain = summarise([(Term(0), entry(Term(0), Row(1, 0)))], Robust(replace(EXACT, scale=0)), 0)
    assert (certain.std_error, certain.bias, math.isnan(certain.standard_cost)) == (0, 0, True)
    usual = summarise(tagged(ledger(Row(1), Row(0.5)), ""), RULE, 0)
    assert (usual.bias, usual.standard_cost) == pytest.approx((0.5, 2000), rel=0.01)
    assert with_formula_noted(Estimate("complete", 0), KNOWN).is_sampled


def test_a_bracket_is_raised_to_a_known_value_and_is_certain_only_beyond_doubt():
    bracket = Bracket(Total(1.0, 0.1), Total(2.0, 0.2))
    assert bracket.at_least(1.3) == (Total(1.3, 0.1), Total(2.0, 0.2))
    assert bracket.at_least(1.5).lower == Total(1.5, 0.0)


def test_a_point_of_a_bracket_pools_its_errors_and_needs_only_its_own_bound():
    bracket = Bracket(Total(1.0, 0.6), Total(2.0, 0.8))
    assert bracket.point(0.5, same_paths=True) == pytest.approx((1.5, 0.7))
    assert bracket.point(0.5, same_paths=False) == pytest.approx((1.5, 0.5))
    assert bracket._replace(upper=UNKNOWN).point(0, same_paths=True) == bracket.lower
    assert bracket._replace(lower=UNKNOWN).point(1, same_paths=True) == bracket.upper
    assert bracket.bias(0) == bracket.bias(1) == 1


def test_both_bounds_get_the_samples_that_either_needs():
    stats = {PRICE: entry(Term(0), Row()).stats[PRICE]}
    stats["quiet"] = entry(Term(0), Row(variance=0.25)).stats[PRICE]
    book = {Series(Term(0)): Entry(2000, 1.0, stats)}
    for outputs in ((PRICE, "quiet"), ("quiet", PRICE)):
        plans = (adaptive(0.01, EXACT).plan(as_price(book, output)) for output in outputs)
        assert counts(most_of(plans))[0] > 10_000


def test_a_search_comes_first_and_the_one_grid_last():
    estimator = Standard(adaptive(0.01))
    assert tags(estimator.plan(ledger(*falling()))) == {""}
    alone = {Series(Term(3), "standard 3"): entry(Term(3), Row(1, samples=10**5))}
    assert len(estimator.judge(ledger(*falling(samples=10**5)) | alone).levels) == 1


def test_a_sweep_starts_with_its_pilots():
    assert tags(Budgeted(RULE, ((0, 1),), 1e4, 100).plan({})) == {"pilot"}


def test_a_chosen_run_has_no_forecast_before_its_pilot():
    assert math.isnan(chosen(0.01).forecast({Series(Term(0), "survey"): Entry(2000, 1.0, {})}))


def test_a_subset_that_began_without_its_pilots_weights_is_finished_as_it_began():
    begun = piloted(0.1) | {Series(term): Entry(2, 1.0, {}) for term in telescope(range(5))}
    assert list(counts(chosen(0.005).plan(begun))) == [0, 1, 2, 3, 4]


def test_a_blank_pilot_is_sized_by_the_corrections_beneath_it():
    terms = {Term(1, 0): Row(0, 300), Term(3, 1): Row(0, 0)}
    pilots = read_pilots({term: entry(term, row) for term, row in terms.items()}, KNOWN)
    assert pilots[Term(3, 1)].allowance == pytest.approx(900 / 2 / 2000, rel=1e-2)


def test_a_weight_survives_a_residual_that_rounds_below_zero():
    level = levels(Row(), Row(variance=4))[1]._replace(observed=4 - 1e-9)
    assert extend(LevelSubset(0.5, {0: 1.0}), level, 1, weighted=True).weights[0] == 0


def test_a_certain_term_is_not_short_of_events():
    assert not levels(Row(1, 0), hierarchy=replace(KNOWN, scale=0))[0].has_high_kurtosis
