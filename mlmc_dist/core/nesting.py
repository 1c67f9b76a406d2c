"""A simulation inside a simulation: how many inner samples a scenario takes, and how levels share
them.

The quantity is a function of X = E[inner | scenario]. Both sides of a correction use all of the
same inner samples: the coarse side splits them into parts of its own size, and the function is
averaged over those parts (antithetic halves: Bujok, Hambly and Reisinger 2015).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import COST, INNER_NOISE, PRICE, TermMoments
from mlmc_dist.core.quantity import VALUES, Values
from mlmc_dist.core.readers import count
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term

InnerSamples = Annotated[
    Annotated[int, PlainValidator(count(1, 2**24))] | None,
    Field(description="a scenario's inner samples on level 0, such as 32; by default 4"),
]

_FIRST = 4
_MOST_REFINEMENT = 4
_MOST_SAMPLES = 2**28  # of one scenario
_FEWEST_ADAPTIVE = 16  # half as many decide the count, and fewer tell nothing of their variance
_DEVIATIONS = 3.0  # with 2, skewed inner samples stop on the wrong side, and slow the bias's fall
_CHECK_COST, _FULL_PILOT_COST = 256, 16  # as multiples of level 0's
_FEWEST_PILOT = 64
_ROUNDING = 1e-13


class Estimates(NamedTuple):
    """Of the inner samples, by view and scenario. A view is one way to value the same noise."""

    mean: Doubles
    variance: Doubles


class Scenarios(Protocol):
    """A batch's outer samples."""

    def estimate(self, chosen: Indices, samples: int) -> Estimates:
        """From so many fresh inner samples for each entry of `chosen`, which may repeat."""


class Parts(NamedTuple):
    """Estimates of X by part and scenario. A side is the mean of the function over its parts."""

    fine: Doubles
    coarse: Doubles | None
    samples: Doubles
    """The inner samples that each scenario took."""
    is_split: bool = False
    """Whether the coarse side has several parts in a usual scenario, and not in a few alone."""


Quantity = Callable[[Doubles], Doubles]


@dataclass(frozen=True)
class InnerCounts:
    """Level l takes `first` × `refinement`^(`order` × l) inner samples.

    A function that jumps at a threshold needs many samples near it, and few elsewhere. So with
    `thresholds` a scenario takes those of order 1, and more up to `order` until other samples show
    which side it is on (after Giles and Haji-Ali 2019, with their r = 3/2).
    """

    first: int
    refinement: int
    order: int = 1
    thresholds: tuple[float, ...] = ()

    @classmethod
    def of(cls, first: int | None, refinement: int) -> Self:
        if refinement > _MOST_REFINEMENT:
            raise JobError(
                f"method.refinement is {refinement}, too much for levels of inner samples. "
                f"Give at most {_MOST_REFINEMENT}."
            )
        return cls(first or _FIRST, refinement)

    @property
    def last_level(self) -> int:
        return next((k for k in range(30) if self.most(k + 1) > _MOST_SAMPLES), 30)

    def most(self, level: int) -> int:
        return int(self.first * self.refinement ** (level * self.order))

    def least(self, level: int) -> int:
        if not self.thresholds:
            return self.most(level)
        samples = int(self.first * self.refinement**level)
        while samples < min(_FEWEST_ADAPTIVE, self.most(level)):
            samples *= self.refinement
        return samples

    def near(self, thresholds: tuple[float, ...] = (math.nan,)) -> Self:
        """For statistics. By default near thresholds that are not yet known, to forecast with.

        With none, every scenario takes the most. So a level has the same bias while a quantile is
        sought as once it is found.
        """
        return replace(self, order=2, thresholds=thresholds)

    def usual(self, level: int) -> int:
        """A forecast of the mean count, with the samples that decide it."""
        return min(self.most(level), 4 * self.least(level))

    def sample(
        self,
        scenarios: Scenarios,
        size: int,
        term: Term,
        views: int = 1,
        quantity: Quantity = np.asarray,
    ) -> Parts:
        """`scenarios` has so many `views` of the fine side, and then as many of the coarse one.

        The thresholds are values of `quantity`.
        """
        levels = [level for level in term.levels for _ in range(views)]
        counts, spent = self._counts(scenarios, size, levels, quantity)
        parts = self._parts(scenarios, counts)
        fine, coarse = (_stacked(side) for side in (parts[:views], parts[views:] or parts))
        samples, is_split = (
            spent + counts.max(axis=0),
            self.least(levels[0]) > self.least(levels[-1]),
        )
        return Parts(fine, None if term.coarse is None else coarse, samples, is_split)

    def _counts(
        self, scenarios: Scenarios, size: int, levels: Sequence[int], quantity: Quantity
    ) -> tuple[Indices, Doubles]:
        """By view and scenario; and the samples that it took to decide them.

        Those are then dropped, so that given its count an estimate is unbiased.
        """
        least, most = (np.array([[f(level)] for level in levels]) for f in (self.least, self.most))
        counts, spent = np.repeat(most, size, axis=1), np.zeros(size)
        unsure, active = np.repeat(least < most, size, axis=1), np.arange(size)
        seen, candidate, so_far = 0, int(least.min()), Estimates(*np.zeros((2, *counts.shape)))
        while (kept := (unsure := unsure & (candidate < most)).any(axis=0)).any():
            active, unsure = active[kept], unsure[:, kept]
            more = candidate // 2 - seen
            earlier = Estimates(*(x[:, kept] for x in so_far))
            so_far = pooled(earlier, seen, scenarios.estimate(active, more), more)
            spent[active] = seen = seen + more
            deviations = _DEVIATIONS * (most / candidate) ** (1 / 6)
            reach = deviations * np.sqrt(so_far.variance / (seen - 1))
            sure = unsure & (least <= candidate) & self._is_clear(so_far.mean, reach, quantity)
            views, places = np.nonzero(sure)
            counts[views, active[places]] = candidate
            unsure, candidate = unsure & ~sure, candidate * self.refinement
        return counts, spent

    def _is_clear(self, mean: Doubles, reach: Doubles, quantity: Quantity) -> NDArray[np.bool_]:
        """Whether no threshold lies within reach."""
        low, high = quantity(mean - reach), quantity(mean + reach)
        return np.asarray(np.all([(low > x) == (high > x) for x in self.thresholds], axis=0))

    def _parts(self, scenarios: Scenarios, counts: Indices) -> list[Doubles]:
        """For each view, by part and scenario. A scenario with fewer parts repeats them."""
        most, least = counts.max(axis=0), counts.min(axis=0)
        usual = self.refinement**2 if self.thresholds else math.inf
        rows = [int(min(usual, (most // own).max())) for own in counts]
        parts, kinds = [np.empty((n, len(most))) for n in rows], most << 32 | least
        for kind in np.unique(kinds).tolist() if self.thresholds else [int(kinds[0])]:
            chosen, (total, block) = np.flatnonzero(kinds == kind), divmod(kind, 2**32)
            blocks = scenarios.estimate(np.tile(chosen, total // block), block).mean
            for out, own, means in zip(parts, counts[:, chosen], blocks, strict=True):
                for samples in np.unique(own).tolist() if self.thresholds else [int(own[0])]:
                    groups = means.reshape(total // samples, -1, len(chosen)).mean(axis=1)
                    alike = own == samples
                    out[:, chosen[alike]] = groups[np.arange(len(out)) % len(groups)][:, alike]
        return parts


@dataclass(frozen=True)
class NestedHierarchy(Hierarchy):
    """While inner noise outweighs the spread of X, the bias falls more slowly than in the end. But
    corrections are then as large as their deviations, so their own order is plain to see, and
    `order_is_known` may hold for those that are lost in noise.

    An inner outcome that is rare leaves the first corrections small, and the bias large, until
    scenarios have samples enough to show it. So a level with far more of them checks the bias.
    """

    growth: float = 1.0
    """Of the costliest scenario's cost, from one level to the next. 1 if no check could tell."""

    @cached_property
    def check_level(self) -> int:
        if self.exact_level is not None or self.growth == 1:
            return super().check_level
        return min(math.ceil(math.log(_CHECK_COST, self.growth) - 1e-9), self.last_level)

    def pilot(self, term: Term, usual: int) -> int:
        """Fewer on expensive levels, where the usual number would cost more than all the rest."""
        share = math.sqrt(_FULL_PILOT_COST * self.cost(Term(0)) / self.cost(term))
        return min(usual, max(_FEWEST_PILOT, math.ceil(share * usual)))


def reduce_parts(
    parts: Parts, quantity: Quantity, costs: Doubles, *, keeps_values: bool
) -> SufficientStats:
    """Of a batch of one quantity, whose scenarios had these counted costs."""
    moments = {PRICE: TermMoments.of(*sides(parts, quantity)), COST: TermMoments.of(costs)}
    if not keeps_values:
        return moments
    coarse = parts.fine[:0] if parts.coarse is None else quantity(parts.coarse)
    if parts.is_split:
        moments[INNER_NOISE] = TermMoments.of(coarse[0] - coarse[-1])
    return {**moments, VALUES: Values(quantity(parts.fine), coarse)}


def sides(parts: Parts, quantity: Quantity) -> tuple[Doubles, Doubles | None]:
    """The quantity on each side, by scenario.

    Where it is linear the two differ by rounding alone, which must not pass for their variance.
    """
    fine = quantity(parts.fine).mean(axis=0)
    if parts.coarse is None:
        return fine, None
    values = quantity(parts.coarse)
    coarse = values.mean(axis=0)
    return fine, np.where(abs(fine - coarse) <= _ROUNDING * abs(values).max(axis=0), fine, coarse)


def _stacked(views: Sequence[Doubles]) -> Doubles:
    """With as many parts for each view, so that they weigh alike."""
    rows = max(map(len, views))
    return np.concatenate([np.tile(view, (rows // len(view), 1)) for view in views])


def pooled(first: Estimates, m: int, second: Estimates, n: int) -> Estimates:
    gap, share = second.mean - first.mean, n / (m + n)
    within = first.variance + share * (second.variance - first.variance)
    return Estimates(first.mean + share * gap, within + share * (1 - share) * gap**2)
