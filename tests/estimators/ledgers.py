"""Ledgers with stated moments, for tests of one decision at a time."""

import math
from dataclasses import replace
from typing import NamedTuple

from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import REPLICATES, Series, Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.variance import read_levels, tagged


def cost(term):
    return 2.0**term.fine


KNOWN = Hierarchy(cost, weak_order=1, scale=1, jump_may_hide=False, order_is_known=True)
OWN = Hierarchy(cost, weak_order=1, scale=1)
EXACT = replace(KNOWN, exact_level=0)


class Row(NamedTuple):
    """One term's samples. Its payoffs have a mean of 1 and the variance `payoff`."""

    mean: float = 0.0
    variance: float = 1.0
    samples: int = 2000
    kurtosis: float = 3.0
    gain: float | None = None
    """For Sobol points: the variance of random ones over theirs."""
    payoff: float = 1.0


def moments(mean, variance, samples, kurtosis=3.0):
    m2 = variance * (samples - 1)
    return Moments(samples, mean, m2, 0.0, kurtosis * m2**2 / samples)


def entry(term, row):
    correction, side = moments(*row[:4]), moments(1.0, row.payoff, row.samples)
    sides = (correction, Moments()) if term.coarse is None else (side, side)
    means = ()
    if row.gain:
        apart = math.sqrt(row.variance / row.gain / row.samples * (REPLICATES - 1))
        means = tuple(row.mean + apart * (-1) ** k for k in range(REPLICATES))
    return Entry(row.samples, cost(term), {PRICE: TermMoments(correction, *sides, means)})


def ledger(*rows, tag=""):
    """The rows are those of levels 0, 1, and so on."""
    terms = telescope(range(len(rows)))
    return {Series(term, tag): entry(term, row) for term, row in zip(terms, rows, strict=True)}


def falling(levels=4, *, bias=0.0, alpha=1, beta=2, first=0.01, **row):
    """Rows whose means and variances fall at these rates."""
    sizes = ((bias * 2 ** (-alpha * k), first * 2 ** (-beta * k)) for k in range(1, levels))
    return Row(1.0, **row), *(Row(*size, **row) for size in sizes)


def levels(*rows, hierarchy=KNOWN):
    return read_levels(tagged(ledger(*rows), ""), hierarchy)


def adaptive(rmse, hierarchy=KNOWN, pilot=2000, max_level=20, rule=Robust, **keys):
    target = rmse if isinstance(rmse, Target) else Target(rmse)
    return Adaptive(rule(hierarchy), target, pilot, (0, 1, 2, 3), max_level, **keys)


def counts(plan):
    return {series.term.fine: samples for series, samples in plan.items()}


def with_check(book, row, tag=""):
    term = Term(10, max(series.term.fine for series in book))
    return book | {Series(term, f"{tag} check"): entry(term, row)}
