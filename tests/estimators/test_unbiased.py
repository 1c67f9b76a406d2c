"""Randomised levels, from stated moments."""

import math
from dataclasses import replace

import numpy as np
import pytest

from mlmc_dist.core.ledger import Entry, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.unbiased import RandomLevels, Unbiased, slow_order, suits_randomising
from tests.estimators.ledgers import (
    EXACT,
    KNOWN,
    OWN,
    Row,
    adaptive,
    counts,
    entry,
    falling,
    ledger,
    levels,
)

ROWS = falling(bias=0.01, samples=10**5)
PILOT = ledger(*ROWS, tag="survey")


def unbiased(rmse, hierarchy=KNOWN, seed=0, falls_back=False, **keys):
    return Unbiased(adaptive(rmse, hierarchy, **keys), seed, falls_back)


def sampled(estimator, pilot=PILOT, rows=ROWS, changes=None):
    """The pilot, with the next plan's samples. They go on as `rows` do, but for `changes`."""
    book = dict(pilot)
    for series, samples in estimator.plan_after_pilot(pilot).items():
        fine = series.term.fine
        beyond, last = max(0, fine - len(rows) + 1), rows[min(fine, len(rows) - 1)]
        row = Row(last.mean / 2**beyond, last.variance / 4**beyond, samples)
        if samples:
            book[series] = entry(series.term, row._replace(**(changes or {}).get(fine, {})))
    return book


@pytest.mark.parametrize(
    ("beta", "samples", "theory", "is_slow"),
    [
        (1.2, 10**6, None, True),
        (1.3, 10**6, None, False),
        (1.1, 2000, None, True),
        (1.1, 2000, 2, False),
        (1.1, 200, None, False),
    ],
)
def test_a_decay_is_slow_only_beyond_doubt(beta, samples, theory, is_slow):
    read = levels(*falling(beta=beta, samples=samples))
    found = slow_order(read, replace(KNOWN, variance_order=theory))
    assert found == (pytest.approx(beta) if is_slow else None)


def test_and_not_on_too_few_levels_or_on_rounding():
    assert slow_order(levels(*falling(3, beta=0)), KNOWN) is None
    assert slow_order(levels(*falling(beta=0, first=1e-13)), KNOWN) is None
    assert slow_order(levels(*falling(beta=0, first=1e-11)), KNOWN) is not None


@pytest.mark.parametrize(
    ("level", "factor", "hierarchy", "suits"),
    [(4, 7, OWN, False), (4, 5, OWN, True), (4, 7, KNOWN, True), (2, 7, OWN, True)],
)
def test_a_users_corrections_must_not_rise_after_the_first(level, factor, hierarchy, suits):
    rows = list(falling(9))
    rows[level] = rows[level]._replace(variance=factor * rows[level].variance)
    assert suits_randomising(levels(*rows), hierarchy) == suits


def test_a_slow_decay_stops_the_run_or_it_goes_on_as_mlmc():
    slow = ledger(*falling(beta=1, samples=10**5), tag="survey")
    assert unbiased(0.002).plan(slow) == {}
    assert unbiased(0.002).judge(slow).status == "slow_decay"
    assert {series.tag for series in unbiased(0.002, falls_back=True).plan(slow)} == {"survey"}
    done = unbiased(0.01, falls_back=True).judge(slow)
    assert (done.status, "mlmc" in done.warnings[0]) == ("converged", True)
    blank = ledger(*falling(beta=1, samples=10**5), Row(samples=1), tag="survey")
    assert unbiased(0.01).judge(blank).status == "max_cost"


def test_but_not_once_it_has_begun():
    rows = list(falling(7, samples=10**5))
    rows[4] = rows[4]._replace(variance=rows[2].variance)
    pilot = ledger(*rows, tag="survey")
    book = sampled(unbiased(0.003, OWN, max_level=12), pilot, rows)
    plan = unbiased(0.002, OWN, falls_back=True, max_level=12).plan(book)
    assert {series.tag for series in plan} == {""}


def test_counts_follow_the_pilot_and_then_fall_with_the_cost():
    plan = counts(unbiased(1e-3).plan_after_pilot(PILOT))
    assert plan[0] / plan[1] == pytest.approx(math.sqrt(2 / (0.0025 + 0.005**2)), rel=1e-3)
    assert plan[4] / plan[5] == pytest.approx(2**1.25, rel=2e-3)
    assert plan[1] / plan[2] == pytest.approx(8**0.5, rel=1e-3)
    assert counts(unbiased(1).plan(PILOT))[0] == 2100


def test_counts_below_a_hundred_are_poisson():
    plans = [counts(unbiased(1e-3, seed=seed).plan_after_pilot(PILOT)) for seed in range(40)]
    fixed, random = ([plan[level] for plan in plans] for level in (7, 8))
    assert len(set(fixed)) == 1
    assert 100 < fixed[0] < 100 * 2**1.25
    assert np.mean(random) == pytest.approx(fixed[0] / 2**1.25, rel=0.07)
    assert np.var(random) == pytest.approx(np.mean(random), rel=0.6)


def test_one_round_meets_the_target_with_little_to_spare():
    estimator = unbiased(1e-3)
    estimate = estimator.judge(book := sampled(estimator))
    assert (estimate.status, estimate.bias) == ("converged", 0)
    assert 0.98e-3 < estimate.std_error < 0.998e-3
    assert counts(estimator.plan(book))[0] == book[Series(Term(0))].samples
    waiting = book | {Series(Term(0)): book[Series(Term(0))]._replace(requested=10**9)}
    assert estimator.judge(waiting).status != "converged"
    assert estimator.judge(waiting).bias > 0  # only a whole round is unbiased


def test_a_rare_large_sample_shows_in_the_error_and_gets_more_samples():
    estimator = unbiased(1e-3)
    book = sampled(estimator, changes={8: {"mean": 0.02}})
    estimate = estimator.judge(book)
    assert (estimate.status, estimate.std_error > 1.5e-3) == ("max_cost", True)
    growth = counts(estimator.plan(book))[0] / book[Series(Term(0))].samples
    assert growth == pytest.approx(1.02 * estimate.std_error / 1e-3, rel=1e-3)


def test_a_level_that_drew_quiet_samples_keeps_its_foreseen_variance():
    estimator = unbiased(1e-3)
    quiet = sampled(estimator, changes={8: {"mean": 0, "variance": 0}})
    assert estimator.judge(quiet).levels[8].observed > 0


def test_a_count_that_its_rate_did_not_draw_is_taken_as_it_stands():
    estimator = unbiased(1e-3)
    book = sampled(estimator)
    assert estimator.judge(book).levels[8].mean != 0.01 / 2**8
    book[Series(Term(8, 7))] = entry(Term(8, 7), Row(0.01 / 2**8, 1e-7, 500))
    assert estimator.judge(book).levels[8].mean == 0.01 / 2**8


@pytest.mark.parametrize(("beta", "order"), [(1.3, 1.4), (1.7, 1.7), (3, 2)])
def test_unsampled_levels_fall_at_the_fitted_order_within_limits(beta, order):
    rows = falling(beta=beta, samples=10**6)
    sizes = RandomLevels(unbiased(1), ledger(*rows, tag="survey")).sizes(PRICE)
    assert sizes[Term(4, 3)].fall == pytest.approx(2**-order)


def test_a_levels_own_samples_count_once_they_are_a_pilots_worth_or_join_the_pilots():
    def size(level, samples):
        term = Term(level, level - 1)
        book = PILOT | {Series(term): entry(term, Row(samples=samples))}
        return RandomLevels(unbiased(1), book).sizes(PRICE)[term].level.samples

    assert [size(3, 10), size(4, 1999), size(4, 2000)] == [10**5 + 10, 10**5, 2000]


def test_a_pilot_of_rare_events_does_not_fix_their_allowance_for_good():
    blank = ledger(Row(0, 0, 2000), tag="survey")
    assert 4000 < counts(unbiased(5e-4, EXACT).plan(blank))[0] < 4200
    size = RandomLevels(unbiased(1, EXACT), blank).sizes(PRICE)[Term(0)]
    assert size.variance(100, is_random=False) == pytest.approx(4 / 2000 / 100)


def test_a_limit_is_nearly_spent_and_never_passed():
    limit = spent(PILOT) + 2e5
    book = sampled(unbiased(1e-3, max_cost=limit))
    assert 0.9 * 2e5 < spent(book) - spent(PILOT) <= 2e5
    more = counts(unbiased(1e-3, max_cost=limit + 2e5).plan(book))
    assert 1.8 < more[0] / book[Series(Term(0))].samples < 2.3
    no_room = unbiased(0.01, max_cost=spent(PILOT) + 10)
    assert (no_room.plan(PILOT), no_room.judge(PILOT).status) == ({}, "max_cost")
    assert unbiased(1e-9).judge(PILOT).status == "too_costly"


@pytest.mark.parametrize(
    ("last", "order", "status", "bias"),
    [
        (5, 1, "max_level", 0.01 / 2**5),
        (6, 1, "converged", 0.01 / 2**6),
        (7, None, "converged", 0.01 / 2**7),
        (14, 1, "converged", 0),
        (15, 0.5, "converged", 0.005 / 2**7 / (2**0.5 - 1)),
    ],
)
def test_the_bias_of_levels_too_long_to_hold_is_stated_if_it_matters(last, order, status, bias):
    estimator = unbiased(1e-3, replace(KNOWN, weak_order=order), max_level=last)
    estimate = estimator.judge(sampled(estimator))
    assert (estimate.status, estimate.bias) == (status, pytest.approx(bias, rel=0.01))


def test_an_exact_or_certain_problem_has_one_level():
    for hierarchy, variance in ((EXACT, 1), (replace(EXACT, scale=0), 0)):
        estimator, rows = unbiased(0.01, hierarchy), [Row(1, variance)]
        estimate = estimator.judge(sampled(estimator, ledger(*rows, tag="survey"), rows))
        assert (len(estimate.levels), estimate.bias) == (1, 0)
    late = {Series(Term(2), "survey"): entry(Term(2), Row())}
    assert list(counts(unbiased(0.01, EXACT).plan(late))) == [2]
    assert list(counts(unbiased(0.01, replace(KNOWN, exact_level=4)).plan(PILOT))) == [*range(5)]


def test_a_single_level_cannot_show_its_bias():
    estimator, rows = unbiased(0.01, max_level=0), [Row(1)]
    assert math.isnan(estimator.judge(sampled(estimator, ledger(*rows, tag="survey"), rows)).bias)


def test_a_first_level_of_little_weight_is_still_sampled_in_full():
    rows = Row(1, 1e-12, 10**5), *falling(first=1, samples=10**5)[1:]
    assert counts(unbiased(0.1).plan(ledger(*rows, tag="survey")))[0] == 2


def test_an_output_that_falls_slowly_keeps_the_pilots_bias():
    def with_output(book, rows):
        def other(series):
            row = rows[min(series.term.fine, 3)]._replace(samples=book[series].samples)
            return {"other": entry(series.term, row).stats[PRICE]}

        return {s: Entry(*one[:2], one.stats | other(s)) for s, one in book.items()}

    estimator = unbiased(1e-3)
    fast, slow = (
        estimator.judge(with_output(sampled(estimator), falling(bias=1, alpha=rate, beta=2 * rate)))
        for rate in (1, 0.5)
    )
    assert fast.output_biases["other"] < 1e-5
    assert slow.output_biases["other"] > 0.5


def test_a_share_follows_the_runs_own_estimate_and_ends_if_that_is_lost_in_its_noise():
    estimator = unbiased(Target(0, 1e-3), EXACT)
    pilot = ledger(Row(1, samples=10**5), tag="survey")
    assert counts(estimator.plan(pilot | ledger(Row(0.5, samples=10**6))))[0] > 3e6
    lost = pilot | ledger(Row(0, samples=2**28))
    assert (estimator.plan(lost), estimator.judge(lost).status) == ({}, "too_costly")


def test_a_poisson_count_is_never_cut_short():
    assert max(RandomLevels(unbiased(1), {}).arrivals(Term(k, 0), 99.9) for k in range(1, 20)) > 100


def test_a_fixed_count_is_not_taken_for_a_poisson_one_that_equals_it(monkeypatch):
    monkeypatch.setattr(RandomLevels, "arrivals", lambda self, term, rate: math.ceil(rate))
    estimator = unbiased(1e-3, max_level=8)
    assert estimator.judge(sampled(estimator)).levels[7].mean == 0.01 / 2**7


def test_a_certain_first_correction_gets_no_share_of_the_first_levels():
    hierarchy = replace(KNOWN, certain=frozenset([Term(1, 0)]))
    pilot = ledger(Row(1), Row(0, 0), tag="survey")
    assert counts(unbiased(0.01, hierarchy).plan_after_pilot(pilot))[1] == 0


def test_samples_to_spare_on_one_level_buy_none_on_another():
    book = PILOT | {Series(Term(1, 0)): entry(Term(1, 0), Row(samples=100))}
    assert (
        RandomLevels(unbiased(1), book).added_cost({Series(Term(1, 0)): 10, Series(Term(0)): 7})
        == 7
    )


def test_a_price_is_not_charged_the_pilots_bias_for_a_rise_that_its_levels_do_sample():
    rows = list(falling(7, bias=0.01, samples=10**5))
    rows[4] = rows[4]._replace(variance=rows[2].variance)
    estimator = unbiased(0.003, OWN)
    assert estimator.judge(sampled(estimator, ledger(*rows, tag="survey"), rows)).bias == 0


def test_a_pilot_is_not_given_up_for_a_price_that_has_no_samples_yet():
    pilot = ledger(Row(1, samples=2**28), tag="survey")
    assert unbiased(Target(0, 1e-3), EXACT).plan(pilot)


def test_nothing_is_randomised_after_a_pilot_without_an_error():
    blank = ledger(Row(0, 0, 2**24), tag="survey")
    assert unbiased(0.1, replace(EXACT, scale=None)).plan(blank) == {}
