"""How each rule reads the bias from stated corrections."""

import math
from dataclasses import replace

import pytest

from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bias import (
    Giles2008,
    Giles2015,
    Rates,
    Richardson,
    Robust,
    bias_beyond,
    decay,
)
from mlmc_dist.estimators.variance import read_levels
from tests.estimators.ledgers import EXACT, KNOWN, OWN, Row, entry, falling, levels

NOISE = 1e-3
UNLIMITED = replace(OWN, weak_order=None)


def with_means(*means, noise=NOISE, hierarchy=KNOWN):
    rows = (Row(mean, noise**2 * 2000) for mean in means)
    return levels(Row(1), *rows, hierarchy=hierarchy)


@pytest.mark.parametrize(
    ("hierarchy", "means", "alpha"),
    [
        (KNOWN, (0.4, 0.4 / 2**0.6, 0.4 / 2**1.2), 0.6),
        (KNOWN, (0.4, 0.1, 0.025), 1),
        (UNLIMITED, (0.8, 0.1, 0.0125), 2),
        (KNOWN, (0.1, 0.1, 0.1), 0.3),
        (KNOWN, (0.003, 0.003, 0.003), 1),
        (KNOWN, (0.005, 0.005, 0.005), 0.3),
        (replace(KNOWN, weak_order=0.5), (0, 0, 0), 0.5),
        (replace(KNOWN, weak_order=None), (0, 0, 0), 1),
        (OWN, (0.1, 0, 0), 0.5),
        (KNOWN, (100, 0.4, 0.4 / 2**0.6, 0.4 / 2**1.2), 0.6),
        (KNOWN, (0.005, 0.005, 0.001), math.log2(5 / 3)),
    ],
)
def test_the_order_is_fitted_on_the_finest_clear_means_within_its_limits(hierarchy, means, alpha):
    assert Robust(hierarchy).order(with_means(*means)) == pytest.approx(alpha)


def test_a_given_order_or_cost_is_kept():
    rule = Robust(KNOWN, Rates(alpha=1.5, gamma=2))
    assert rule.order(with_means(0.1, 0.1)) == 1.5
    assert rule.costs(with_means(0.1, 0.1)) == [1, 4, 16]
    assert Robust(KNOWN, work=lambda term: 7).costs(with_means(0.1)) == [7, 7]


def test_noise_is_not_taken_for_bias_and_may_yet_hide_some():
    rule, read = Robust(KNOWN), with_means(0, 0, 0.0035)
    assert rule.bias(read).sure == pytest.approx(0.0005)
    assert rule.bias(read).tested == pytest.approx(math.sqrt(0.0035**2 - NOISE**2))
    assert rule.bias(read).plain == pytest.approx(0.0035)
    assert rule.bias(read).wary == pytest.approx(0.0045, rel=1e-3)
    assert rule.bias(with_means(0.002)).sure == rule.bias(with_means(0.0005)).tested == 0


def test_a_sure_bias_assumes_the_best_order():
    slow, fast = with_means(0.1, 0.1, 0.1, noise=1e-9), with_means(1.6, 0.4, 0.1, noise=1e-9)
    assert Robust(KNOWN).bias(slow).sure == pytest.approx(0.1)
    assert Robust(UNLIMITED).bias(slow).sure == pytest.approx(0.1)
    assert Robust(replace(KNOWN, weak_order=0.5)).bias(slow).sure == pytest.approx(
        0.1 / 0.41421, 1e-4
    )
    assert Robust(UNLIMITED).bias(fast).sure == pytest.approx(0.1 / 3)


@pytest.mark.parametrize("bias", ["plain", "tested", "sure"])
def test_each_of_the_last_three_corrections_bounds_the_bias(bias):
    assert getattr(Robust(KNOWN).bias(with_means(9, 0.4, 0, 0, noise=1e-9)), bias) == pytest.approx(
        0.1
    )


@pytest.mark.parametrize("bias", ["plain", "tested", "sure"])
@pytest.mark.parametrize(
    ("hierarchy", "means", "expected"),
    [
        (KNOWN, (0.8, 0, 0, 0), 0),
        (OWN, (0.8, 0, 0, 0), 0.1),
        (replace(OWN, weak_order=0.5), (0.8, 0, 0, 0), 0.8 / 8**0.5 / (2**0.5 - 1)),
        (UNLIMITED, (0.1, 0.8, 0, 0, 0), 0),
        (UNLIMITED, (0, 0, 0.5, 0.8, 0, 0, 0), 0),
        (UNLIMITED, (0, 0, 0, 0.8, 0, 0, 0), 0.1),
    ],
)
def test_a_lull_in_a_users_corrections_is_not_the_end_of_the_bias(hierarchy, means, expected, bias):
    found = getattr(Robust(hierarchy).bias(with_means(*means, noise=1e-9)), bias)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("beta", "share"), [(1.2, 0.2), (1.3, 0.05)])
def test_the_bias_gets_less_of_the_error_where_fine_levels_are_cheap(beta, share):
    assert Robust(KNOWN).bias_share(levels(*falling(beta=beta))) == share


def test_rates_are_fitted_on_the_last_four_corrections():
    first, _, *rest = falling(6)
    assert Robust(KNOWN).rates(levels(first, Row(variance=1e6), *rest)).beta == pytest.approx(2)


def test_a_variance_is_raised_by_its_own_standard_error_once():
    rule, read = Robust(KNOWN), levels(Row(kurtosis=20), Row(gain=1), Row(variance=0))
    assert rule.planning_variances(read) == pytest.approx([1.1, read[1].observed, 0])


def test_a_run_starts_with_more_corrections_where_they_are_close():
    assert [Robust(replace(KNOWN, refinement=m)).first_corrections() for m in (2, 4)] == [3, 2]


def test_giles_2015_floors_its_rates_and_its_last_corrections():
    rule, read = Giles2015(KNOWN), with_means(0.1, 0.1, 0.1)
    assert rule.rates(read)[:2] == (0.5, 0.5)
    assert rule.rates(levels(*falling(bias=1)))[:2] == pytest.approx((1, 2))
    given = Giles2015(KNOWN, Rates(1, 1))
    assert given.planning_variances(levels(Row(), Row(), Row(variance=1e-9))) == [1, 1, 0.25]
    assert given.planning_variances(levels(Row(), Row(), Row())) == [1, 1, 1]
    assert given.bias(with_means(6.4, 0, 0, 0)).plain == pytest.approx(0.4)


def test_what_it_overlooks_is_judged_at_a_plausible_order():
    read = with_means(1e4, 0.4, 0.1, noise=1e-9)
    assert Giles2015(KNOWN).overlooked_bias(read) == pytest.approx(0.2)
    assert Giles2015(UNLIMITED).overlooked_bias(read) == pytest.approx(0.1 / 3)
    assert Giles2015(UNLIMITED).overlooked_bias(with_means(0.4, 0.2, 0.1)) == pytest.approx(0.0985)


def test_giles_2008_takes_the_theoretical_order_or_else_the_first():
    assert Giles2008(replace(KNOWN, weak_order=0.5)).order() == 0.5
    assert Giles2008(UNLIMITED).order() == 1


def test_richardson_extrapolates_only_a_biased_correction():
    rule = Richardson(KNOWN)
    assert [level.weight for level in rule.weighted(with_means(0.1))] == [1, 2]
    assert [level.weight for level in rule.weighted(with_means())] == [1]
    assert [level.weight for level in Richardson(EXACT).weighted(with_means(0.1))] == [1, 1]
    assert rule.bias(with_means(0.1)).plain == pytest.approx(0.1)


def test_a_rate_needs_two_positive_sizes_and_a_steep_one_does_not_overflow():
    assert math.isnan(decay(with_means(0.1, 0)[1:], lambda level: level.mean, 2))
    (level,) = read_levels([(Term(20, 0), entry(Term(20, 0), Row()))], KNOWN)
    assert bias_beyond(level, 1, 100, 2) < 1e-300


def test_a_mean_within_its_noise_has_no_sure_size():
    assert Robust(OWN).bias(with_means(0, 0, 0)).sure == 0


def test_a_correction_that_skips_levels_is_scaled_at_the_theoretical_order():
    means = {Term(0): 1, Term(3, 0): 1 - 8**-0.5, Term(4, 3): 8**-0.5 - 0.25}
    read = read_levels([(term, entry(term, Row(x, 1e-9))) for term, x in means.items()], KNOWN)
    assert Robust(replace(KNOWN, weak_order=0.5)).order(read) == pytest.approx(0.5)


def test_weights_apply_to_both_sides_of_a_correction_and_to_one_of_the_first_term():
    rule = Robust(KNOWN, weights={0: 0.25, 1: 0.5})
    weighted = rule.weighted(levels(Row(1), Row(0), Row(0)))
    assert [level.mean for level in weighted] == [0.25, 0.25, 0.5]
    assert levels(Row(1))[0].weighted(2, 1).observed == 4


def test_a_weighted_variance_that_rounds_below_zero_is_zero():
    level = levels(Row(), Row(variance=4 + 1e-9))[1]
    assert level._replace(observed=4 - 1e-9).weighted(1, -1).observed == 0
