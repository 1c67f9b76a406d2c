"""The zero-count bound on events that no sample has shown, and the search for a stable level."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.sampler import Shock, Tail
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.estimators.level_choice import (
    STABILITY,
    MayOverflow,
    first_stable_level,
    stability_pilot,
)
from mlmc_dist.estimators.variance import jump_size, outputs_of, read_levels, tail_error
from tests.estimators.ledgers import KNOWN, OWN, Row, adaptive, counts, entry, levels

QUIET, BLANK = Row(variance=1e-12), Row(variance=0)


def sizes(*rows, hierarchy=KNOWN, **changes):
    """Each term's allowance, as the size of one event."""
    read = levels(*rows, hierarchy=replace(hierarchy, **changes))
    return [math.sqrt(level.allowance * level.samples) for level in read]


@pytest.mark.parametrize("expected", [0.5, 1, 2, 3, 4, 6, 10, 20, 40])
def test_three_errors_cover_a_rare_jump_however_many_are_expected(expected):
    samples, seen = 10_000, np.arange(120)

    def covers(jumps):
        found = Moments.of(np.arange(samples) >= jumps)
        pair = Term(0), Entry(samples, 1.0, {PRICE: TermMoments(found, found)})
        (level,) = read_levels([pair], KNOWN)
        return abs(jumps - expected) / samples <= 3 * level.std_error

    assert stats.poisson.pmf(seen, expected) @ list(map(covers, seen)) > 0.985


def test_plenty_of_events_give_their_own_size_and_few_the_scale():
    assert sizes(Row(kurtosis=79), scale=100) == pytest.approx([2 * 79**0.5], rel=1e-3)
    assert sizes(Row(kurtosis=81), scale=100) == sizes(BLANK, scale=100) == pytest.approx([200])
    assert sizes(Row(kurtosis=100), scale=1) == pytest.approx([20], rel=1e-3)


def test_without_a_scale_the_payoffs_give_one_or_the_error_is_unknown():
    assert sizes(Row(), BLANK, scale=None)[1] == pytest.approx(3**0.5, rel=1e-3)
    assert math.isnan(sizes(BLANK, scale=None)[0])
    assert sizes(BLANK, scale=0) == [0]


def test_a_blank_correction_inherits_the_last_size_shrunk_like_root_h():
    found = sizes(QUIET, BLANK, BLANK, Row(variance=4 / 3), BLANK, BLANK)[1:]
    assert found == pytest.approx([1, 0.5**0.5, 2, 2**0.5, 1], rel=1e-3)
    assert sizes(QUIET, BLANK, hierarchy=OWN)[1] == pytest.approx(2)


def test_the_scale_is_shrunk_from_the_first_correction_wherever_that_is():
    pairs = [(term, entry(term, BLANK)) for term in (Term(4), Term(5, 4))]
    assert read_levels(pairs, KNOWN)[1].allowance == pytest.approx(1 / 2000)


def test_a_jump_is_allowed_for_beside_ordinary_samples():
    ordinary = Row(mean=50, variance=1e-6), QUIET, QUIET
    assert sizes(*ordinary)[0] < 0.01
    assert sizes(*ordinary, jump=None) == pytest.approx([100, 25, 12.5])
    assert sizes(*ordinary, jump=8, jump_distance=1) == pytest.approx([16, 1, 0.5])
    assert sizes(*ordinary, jump=8, weak_order=0.5) == pytest.approx([16, 8 / 2**0.5, 4])
    assert sizes(*ordinary, jump=8, weak_order=None, first_level=2) == pytest.approx([16, 8, 8])


def test_one_that_may_hide_is_bounded_by_the_corrections_up_to_the_check():
    found = sizes(*[QUIET] * 12, hierarchy=OWN, jump=8)
    assert math.hypot(*found[1:]) == pytest.approx(16, rel=1e-3)
    assert found[10] == pytest.approx(16 / 2**0.5)
    assert found[11] < 1e-4


def test_and_a_schemes_small_errors_do_not_pass_for_its_events():
    rows = QUIET, Row(variance=4 / 3), QUIET, QUIET
    assert sizes(*rows, hierarchy=OWN, jump=1e-9)[2:] == pytest.approx([8**0.5, 2], rel=1e-3)
    assert sizes(QUIET, QUIET, rows[1], hierarchy=OWN, jump=1e-9)[2] == pytest.approx(4, rel=1e-3)
    assert sizes(*rows, hierarchy=OWN)[3] < 1e-4
    assert sizes(*rows, jump=1e-9)[3] < 1e-4
    assert sizes(QUIET, QUIET, hierarchy=OWN, jump=1e-9)[1] < 1e-4


@pytest.mark.parametrize(
    ("low", "high", "size"),
    [(0, 3, 3), (-1, 1, 2), (7, 7, 7), (0, 0, 0), (9, 10, (8968.3 / 94.3) ** 0.5)],
)
def test_the_size_of_a_jump(low, high, size):
    assert jump_size(Moments.of(np.repeat([low, high], [300, 700]))) == pytest.approx(size, 1e-4)


@pytest.mark.parametrize(("expected", "size"), [(0.5, 5), (24, 20), (2 / stats.norm.sf(2), 5)])
def test_a_shock_counts_by_its_chance_then_in_full_and_then_by_its_excess(expected, size):
    found = sizes(QUIET, QUIET, shock=Shock(expected / 2000, reach=10))
    assert found == pytest.approx([size, 0], abs=1e-4)


def test_a_long_tail_counts_by_its_excess_over_the_largest_samples():
    law = stats.lognorm(1.5, scale=10 * math.exp(-(1.5**2) / 2))
    largest = law.isf(2 / 2000)
    excess = law.expect(lambda x: x - largest, lb=largest)
    assert sizes(BLANK, tail=Tail(10, 1.5))[0] / 2000 == pytest.approx(excess, rel=1e-3)
    assert 0 < tail_error(Tail(10, 1.5), 2) < 10


def test_but_is_no_larger_than_plenty_of_samples_show_the_payoff_to_be():
    small, large = (sizes(Row(0, x), tail=Tail(10, 1.5))[0] for x in (1 / 6, 1e3 / 6))
    assert small == pytest.approx(tail_error(Tail(1 / 1.5, 1.5), 2000) * 2000, rel=1e-3)
    assert large < tail_error(Tail(1e3**0.5 / 1.5, 1.5), 2000) * 2000 * 0.9


def test_another_output_is_not_sized_in_the_prices_units():
    one = entry(Term(0), Row(mean=5, variance=1e-6, kurtosis=100))
    pairs = [(Term(0), one._replace(stats=one.stats | {"other": one.stats[PRICE], "text": ()}))]
    (other,) = read_levels(pairs, replace(KNOWN, scale=1e3, jump=1e3, tail=Tail(1e3, 2)), "other")
    assert other.allowance == pytest.approx(10**2 / 2000, rel=1e-3)
    assert outputs_of([(Term(1, 0), Entry(2, 2.0, {})), *pairs]) == ["other"]


def test_the_scatter_of_randomisations_is_raised_by_its_own_standard_error():
    (level,) = levels(Row(gain=100))
    assert level.observed == pytest.approx(0.01 * (1 + (2 / 31) ** 0.5))


def test_one_sample_makes_no_level():
    assert len(levels(Row(), Row(samples=1))) == 1


USUAL, WIDE, OVERFLOWN = Row(1, 0.01, 128), Row(1, 0.25, 128), None


class Overflowing:
    def sample(self, batch):
        return {PRICE: TermMoments(Moments(batch.samples, math.inf))}


def searched(*rows):
    def paths(term, row):
        marked = MayOverflow(Overflowing()).sample(Batch(0, "", Series(term, STABILITY), 0, 128))
        return entry(term, row) if row else Entry(128, 1.0, marked)

    return {Series(Term(k), STABILITY): paths(Term(k), row) for k, row in enumerate(rows)}


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ([USUAL] * 4, 0),
        ([WIDE, USUAL, USUAL], 1),
        ([Row(1, 0.14, 128), USUAL, USUAL], 0),
        ([USUAL, WIDE, WIDE, USUAL], 3),
        ([USUAL, USUAL, WIDE, USUAL], 0),
        ([WIDE, WIDE, USUAL, WIDE], 0),
        ([Row(0, 0, 128), Row(0, 0, 128), USUAL], 2),
        ([Row(0.2, 0.01, 128), USUAL], 0),
        ([USUAL, USUAL, OVERFLOWN, USUAL], 3),
        ([OVERFLOWN] * 3, 0),
    ],
)
def test_the_first_stable_level(rows, first):
    assert first_stable_level(searched(*rows), replace(OWN, jump=None)) == first


def test_only_that_search_may_overflow():
    found = MayOverflow(Overflowing()).sample(Batch(0, "", Series(Term(0)), 0, 128))
    assert not found[PRICE].is_finite()
    usual = entry(Term(0), USUAL).stats
    sampler = SimpleNamespace(sample=lambda batch: usual)
    assert MayOverflow(sampler).sample(Batch(0, "", Series(Term(0), STABILITY), 0, 128)) == usual


def test_the_search_comes_first_if_the_limits_allow_and_moves_the_first_levels():
    estimator = adaptive(0.1, OWN, seeks_stable_level=True)
    assert estimator.plan({}) == stability_pilot(OWN, 20)
    assert counts(estimator.plan({})) == dict.fromkeys(range(11), 128)
    assert list(counts(replace(estimator, max_level=5).plan({}))) == [*range(6)]
    assert list(counts(replace(estimator, max_cost=5e5).plan({}))) == [0, 1, 2, 3]
    assert counts(adaptive(0.1, KNOWN).plan({})) == dict.fromkeys(range(4), 2000)
    found = searched(WIDE, WIDE, USUAL)
    assert list(counts(estimator.plan(found))) == [2, 3, 4, 5]
    assert list(counts(replace(estimator, max_level=4).plan(found))) == [2, 3, 4]
    assert max(counts(replace(estimator, first_levels=(*range(9),)).plan(found))) == 8
    assert min(counts(replace(estimator, seeks_stable_level=False).plan(found))) == 0
