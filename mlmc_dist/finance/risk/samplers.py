"""The levels of a loss and of exposures: inner samples, and time steps where those have a bias."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import PRICE, Component, TermMoments
from mlmc_dist.core.nesting import InnerCounts, NestedHierarchy, reduce_parts, sides
from mlmc_dist.core.problem import Greek, LevelSampler
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy, Tail
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.finance.risk.positions import RiskBook
from mlmc_dist.finance.risk.valuation import Valuation

EXPOSURE = "exposure"
"""The name of the vector output of exposures."""

_BATCH_COST = 2**24
_MOST_SCENARIOS = 2**15
_FEWEST_PATHS = 2**15  # in a batch, or recording a large book's steps would outweigh running them
_MOST_BATCH_NUMBERS = 2**24
_MOST_NUMBERS = 2**22  # in one path
_LEAST_WEIGHT = 1e-250  # whose square is 0, so that it adds no error


@dataclass(frozen=True)
class RiskSampler(ABC):
    book: RiskBook
    valuations: tuple[Valuation, ...]
    counts: InnerCounts

    @abstractmethod
    def hierarchy(self) -> Hierarchy: ...

    @abstractmethod
    def sample(self, batch: Batch) -> SufficientStats: ...

    @property
    def is_antithetic(self) -> bool:
        """Whether a scheme may average antithetic paths."""
        return True

    def cost(self, term: Term) -> float:
        samples = self.counts.usual(term.fine)
        costs = (one.cost(term, samples, antithetic=self.is_antithetic) for one in self.valuations)
        return max(1.0, float(sum(costs)))

    def batch_size(self, term: Term) -> int:
        fewest = _FEWEST_PATHS / self.counts.usual(term.fine)
        most = min(_MOST_SCENARIOS, _MOST_BATCH_NUMBERS / self._numbers(term.fine))
        return max(1, int(min(most, max(fewest, _BATCH_COST / self.cost(term)))))

    def choices(self) -> dict[str, str]:
        return {"scheme": self.book.scheme.name}

    def greeks(self) -> tuple[Greek, ...]:
        return ()

    def nested_hierarchy(self, inner_order: float) -> NestedHierarchy:
        """`inner_order` is that of the inner samples' bias, by level.

        Beside it the time steps' bias is small at first, and so is taken to fall a little faster
        than it does in the end.
        """
        last, book = 0, self.book
        while last < self.counts.last_level and self._numbers(last + 1) <= _MOST_NUMBERS:
            last += 1
        return NestedHierarchy(
            self.cost,
            self.counts.refinement,
            last_level=last,
            exact_level=None if any(one.book.simulated for one in self.valuations) else 0,
            weak_order=min(inner_order, 1.5 * book.weak_order),
            inner_samples=self.counts.first,
            order_is_known=all(one.alone.order_is_known for one in book.trades),
        )

    def _numbers(self, level: int) -> int:
        return max((one.numbers(level) for one in self.valuations), default=1)


@dataclass(frozen=True)
class LossSampler(RiskSampler):
    """The mean loss is linear in the inner samples, so only its statistics refine their number."""

    keeps_values: bool = False

    def quantity(self) -> Self:
        return replace(self, counts=self.counts.near(), keeps_values=True)

    def focused(self, thresholds: tuple[float, ...]) -> Self:
        return replace(self, counts=self.counts.near(thresholds))

    @property
    def is_antithetic(self) -> bool:
        return not self.keeps_values

    def hierarchy(self) -> Hierarchy:
        book, (valuation,) = self.book, self.valuations
        hierarchy: Hierarchy = self.nested_hierarchy(2.0)
        if not self.keeps_values:
            hierarchy = Hierarchy(
                self.cost,
                hierarchy.refinement,
                last_level=hierarchy.last_level,
                exact_level=0 if book.are_exact else None,
                weak_order=min(book.weak_order, 2.0),
                order_is_known=hierarchy.order_is_known,
            )
        share = math.sqrt(valuation.time / book.market.maturity)  # of a price's deviation
        hierarchy = book.sized(hierarchy)
        return replace(hierarchy, tail=Tail(hierarchy.tail.mean, share * hierarchy.tail.deviation))

    def sample(self, batch: Batch) -> SufficientStats:
        (valuation,), antithetic = self.valuations, self.is_antithetic
        parts = valuation.sample(batch, self.counts, antithetic=antithetic)
        cost = valuation.cost(batch.series.term, parts.samples, antithetic=antithetic)
        costs = np.broadcast_to(cost, batch.samples)
        return reduce_parts(parts, np.asarray, costs, keeps_values=self.keeps_values)


@dataclass(frozen=True)
class ExposureSampler(RiskSampler):
    """Each time has scenarios of its own. Shared ones would cost as much, and add covariances.

    Its valuations are those of the first times: the ones after which something is still paid.
    """

    weights: tuple[float, ...]
    """For every time, the share of its exposure that is expected to be lost."""

    def quantity(self) -> LevelSampler:
        raise JobError(
            'statistics is given, but risk.kind is "cva", which is a sum of means and has no '
            'distribution. Remove the table, or measure the quantiles of a "loss".'
        )

    def hierarchy(self) -> Hierarchy:
        nested, alive = self.nested_hierarchy(self.counts.order), self.valuations
        steps = 1 if self.book.are_exact else nested.refinement
        nested = replace(nested, growth=steps * nested.refinement**self.counts.order)
        weight = sum(self.weights[: len(alive)])
        exposures = [one.book.sized(nested) for one in alive]
        exposures += [replace(nested, scale=0.0)] * (len(self.weights) - len(alive))
        # With no chance of default the CVA is certain, but a scale of 0 would sample no exposure.
        whole = self.book.sized(nested, max(weight, _LEAST_WEIGHT))

        def of_component(component: Component) -> Hierarchy:
            return exposures[component.number]

        return replace(whole, components=of_component)

    def sample(self, batch: Batch) -> SufficientStats:
        found = np.zeros((2, len(self.weights), batch.samples))
        for k, valuation in enumerate(self.valuations):
            own = batch._replace(stream=f"{batch.stream}/{k}")
            parts = valuation.sample(own, self.counts, antithetic=self.is_antithetic)
            fine, coarse = sides(parts, _positive_part)
            found[:, k] = fine, fine if coarse is None else coarse
        exposures = found[: len(batch.series.term.levels)]
        totals = np.einsum("t,sti->si", self.weights, exposures)
        return {PRICE: TermMoments.of(*totals), EXPOSURE: TermMoments.of(*exposures)}


def _positive_part(values: Doubles) -> Doubles:
    return np.maximum(values, 0.0)
