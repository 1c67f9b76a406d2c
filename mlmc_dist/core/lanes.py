"""Work as the runtime sees it: lanes, each an estimator with a sampler, that advance alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series, Term

Plan = Mapping[Series, int]
"""How many samples each series should have in all, those already taken included."""


class Estimator(Protocol):
    """Pure functions of a ledger. They keep no state, so the ledger is all that a resume needs."""

    def plan(self, ledger: Ledger) -> Plan:
        """The next round; called when the last one is complete. Asking for no more ends it."""

    def forecast(self, ledger: Ledger) -> float:
        """The cost that the whole run is expected to reach; NaN until that can be told."""


class Fitting(Protocol):
    """A stage before sampling: rounds of tasks that end in arrays, such as an exercise policy."""

    def cost(self) -> float:
        """Of all its rounds."""

    def tasks(self, fitted: Arrays) -> Sequence[Callable[[], Arrays]]:
        """The next round's picklable, deterministic tasks; none when the fit is complete."""

    def costs(self, fitted: Arrays) -> Sequence[float]:
        """Of each of those tasks."""

    def merge(self, earlier: Arrays, later: Arrays) -> Arrays:
        """Two tasks' results as one. The workers call it."""

    def absorb(self, fitted: Arrays, results: Sequence[Arrays]) -> Arrays:
        """The arrays after a round, from its results in the order of its tasks."""


@dataclass(frozen=True)
class Fitted:
    """A sampler that waits for a fit. Lanes that give the same `name` share the fit."""

    name: str
    fitting: Fitting
    sampler: Callable[[Arrays], Sampler]


@dataclass(frozen=True)
class FittedByTerm:
    """Each term has a fit of its own, which begins when the term is first asked for."""

    cost: Callable[[Term], float]
    fitted: Callable[[Term], Fitted]

    def sampler(self, fits: Mapping[str, Arrays]) -> Sampler:
        """For the terms whose fits are complete."""
        return _ByTerm(self, fits)


@dataclass(frozen=True)
class _ByTerm:
    source: FittedByTerm
    fits: Mapping[str, Arrays]

    def cost(self, term: Term) -> float:
        return self.source.cost(term)

    def batch_size(self, term: Term) -> int:
        return self._own(term).batch_size(term)

    def sample(self, batch: Batch) -> SufficientStats:
        return self._own(batch.series.term).sample(batch)

    def _own(self, term: Term) -> Sampler:
        fitted = self.source.fitted(term)
        return fitted.sampler(self.fits.get(fitted.name, {}))


@dataclass(frozen=True)
class Lane:
    """`name` is unique in a run; `seed` and `stream` choose the random numbers."""

    name: str
    seed: int
    stream: str
    estimator: Estimator
    sampler: Sampler | Fitted | FittedByTerm
