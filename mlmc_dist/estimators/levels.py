"""A term's statistics as estimators read them, with an allowance for events too rare to see."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import COST, PRICE, Component, Figure, TermMoments, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import REPLICATES, Series, Term
from mlmc_dist.estimators.hidden import hidden_error
from mlmc_dist.estimators.unseen import is_thin, unseen_errors
from mlmc_dist.estimators.vectors import leading

FEWEST_POINTS = 4 * REPLICATES
"""Dear samples on Sobol points count as random ones until they are so many, and have halved the
variance. They are no worse, and their variance is better known than the randomisations' scatter."""


class Level(NamedTuple):
    term: Term
    sample_cost: float
    moments: TermMoments
    mean: float
    observed: float
    """The variance of one sample; for quasi-random ones, that of the mean times their number."""
    allowance: float
    """What an unseen event adds to the variance; NaN if nothing tells how large it might be."""
    is_quasi_random: bool = False
    weight: float = 1.0
    """The factor on the fine payoff in `mean` and `observed`."""

    @property
    def samples(self) -> int:
        return self.moments.correction.samples

    @property
    def variance(self) -> float:
        return self.observed + self.allowance

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance / self.samples)

    @property
    def is_thin(self) -> bool:
        return self.allowance != 0 and is_thin(self.moments.correction)

    @property
    def covariance(self) -> float:
        """Of the correction with the coarse payoff."""
        correction, fine, coarse = self.moments.sides
        return (fine.variance - correction.variance - coarse.variance) / 2

    def weighted(self, fine: float, coarse: float) -> "Level":
        """The term `fine` × P(fine) − `coarse` × P(coarse)."""
        mean, observed = fine * self.mean, fine * fine * self.observed
        if self.term.coarse is not None and (left := fine - coarse):
            mean += left * self.moments.coarse.mean
            observed += left * (left * self.moments.coarse.variance + 2 * fine * self.covariance)
        allowance = fine * fine * self.allowance
        return self._replace(
            mean=mean, observed=max(0.0, observed), allowance=allowance, weight=fine
        )


def read_levels(
    entries: Iterable[tuple[Term, Entry]], hierarchy: Hierarchy, output: Figure = PRICE
) -> list[Level]:
    """The levels, coarsest first, that have samples enough for a variance.

    A vector's are those of its leading component. A component that never varies, such as a value
    on a boundary, is allowed events as large as the leading one's.
    """
    seen = sorted((pair for pair in entries if pair[1].samples > 1), key=lambda pair: pair[0].fine)
    output = leading(seen, output)
    terms = [(term, moments_of(entry.tally, output)) for term, entry in seen]
    errors = list(unseen_errors(terms, hierarchy.of_figure(output)))
    if isinstance(output, Component) and any(map(math.isnan, errors)):
        lead = leading(seen, output.output)
        others = [(term, moments_of(entry.tally, lead)) for term, entry in seen]
        errors = list(unseen_errors(others, hierarchy.of_figure(lead)))
    levels = []
    for (term, moments), (_, entry), error in zip(terms, seen, errors, strict=True):
        if hierarchy.parts and output == PRICE and term.coarse is None:
            error = max(error, hidden_error(hierarchy.parts, entry.tally))
        if hierarchy.most_unseen:
            error = min(error, hierarchy.most_unseen(term))
        correction, scatter = moments.correction, _scatter(moments)
        pays = scatter is not None and 2 * scatter <= correction.variance
        in_points = correction.samples >= FEWEST_POINTS and not correction.samples % REPLICATES
        if hierarchy.is_dear and not (pays and in_points):
            scatter = None
        observed = correction.variance if scatter is None else scatter
        numbers = correction.mean, observed, error**2 * correction.samples
        levels.append(Level(term, entry.mean_cost, moments, *numbers, scatter is not None))
    return levels


def outputs_of(entries: Iterable[tuple[Term, Entry]]) -> list[str]:
    """The names of the outputs, beside the price, whose means are estimated."""
    tally = next((entry.tally for _, entry in entries if entry.tally), {})
    means = (name for name, one in tally.items() if isinstance(one, TermMoments) and not one.size)
    return [name for name in means if name not in (PRICE, COST)]


def tagged(ledger: Ledger, tag: str) -> list[tuple[Term, Entry]]:
    return [(series.term, entry) for series, entry in ledger.items() if series.tag == tag]


def series_of(terms: Iterable[Term], tag: str = "") -> list[Series]:
    return [Series(term, tag) for term in terms]


def corrections(levels: Sequence[Level]) -> list[Level]:
    return [level for level in levels if level.term.coarse is not None]


def _scatter(moments: TermMoments) -> float | None:
    """The variance of the mean of independent randomisations, times the number of samples.

    It is raised by its own standard error, because a run stops just when it happens to be low.
    """
    if not (means := moments.replicates):
        return None
    centre = means[0] + math.fsum([mean - means[0] for mean in means]) / len(means)
    freedom = len(means) - 1
    variance = math.dist(means, [centre] * len(means)) ** 2 / freedom / len(means)
    return moments.correction.samples * variance * (1 + math.sqrt(2 / freedom))
