"""Work as the runtime sees it: lanes, each an estimator with a sampler, that advance alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Series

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

    def tasks(self, fitted: Arrays) -> Sequence[Callable[[], Arrays]]:
        """The next round's picklable, deterministic tasks; none when the fit is complete."""

    def absorb(self, fitted: Arrays, results: Sequence[Arrays]) -> Arrays:
        """The arrays after a round, from its results in the order of its tasks."""


@dataclass(frozen=True)
class Fitted:
    """A sampler that waits for a fit. Lanes that give the same `name` share the fit."""

    name: str
    fitting: Fitting
    sampler: Callable[[Arrays], Sampler]


@dataclass(frozen=True)
class Lane:
    """`name` is unique in a run; `seed` and `stream` choose the random numbers."""

    name: str
    seed: int
    stream: str
    estimator: Estimator
    sampler: Sampler | Fitted
