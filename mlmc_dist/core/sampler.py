"""The contract between a problem and the estimators: a sampler, and what it knows in advance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from mlmc_dist.core.moments import PRICE, Component, QoI
from mlmc_dist.core.parts import Parts
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.terms import REPLICATES, Batch, Term

_CHECK_STEPS = 1000


class Sampler(Protocol):
    """Samples any term of one problem. It is pickled to the workers."""

    def cost(self, term: Term) -> float:
        """The counted cost of one sample: fine time steps, where there are any."""

    def batch_size(self, term: Term) -> int:
        """How many samples make a full batch. It depends on the job alone."""

    def sample(self, batch: Batch) -> SufficientStats:
        """The reduction of each output. The same batch always gives the same bits."""


@dataclass(frozen=True)
class InWholePoints:
    """A sampler whose batches hold each of their points in every randomisation."""

    sampler: Sampler

    def cost(self, term: Term) -> float:
        return self.sampler.cost(term)

    def batch_size(self, term: Term) -> int:
        return REPLICATES * max(1, self.sampler.batch_size(term) // (2 * REPLICATES))

    def sample(self, batch: Batch) -> SufficientStats:
        return self.sampler.sample(batch)


class Shock(NamedTuple):
    """An event that samples without it give no hint of, such as a rare jump."""

    chance: float = 0.0
    reach: float = 0.0
    """Its size, as a multiple of the payoff's scale."""


class Tail(NamedTuple):
    """A payoff without a bound, as the lognormal one that it is like far out."""

    mean: float = 0.0
    deviation: float = 0.0
    """Of its logarithm."""


@dataclass(frozen=True)
class Hierarchy:
    """What is known of a problem's levels before any of them is sampled."""

    cost: Callable[[Term], float]
    refinement: int = 2
    first_level: int = 0
    """The coarsest level that is stable enough to build on."""
    last_level: int = 20
    """The finest level that can be sampled."""
    exact_level: int | None = None
    """A level that has no bias, if there is one."""
    weak_order: float | None = None
    """In theory the bias falls like h to this power, at best."""
    variance_order: float | None = None
    """In theory a correction's variance falls like h to this power, at best."""
    nominal_order: float | None = None
    """The same before allowing for a jump that smoothing does not help under this scheme."""
    scale: float | None = None
    """The size of a payoff that no sample has shown yet; 0 if the payoff is not random."""
    precision: float = 0.0
    """An error below this share of the payoff's standard deviation is lost in rounding."""
    shock: Shock = field(default_factory=Shock)
    tail: Tail = field(default_factory=Tail)
    certain: frozenset[Term] = frozenset()
    """Terms that are not random, although the payoff is."""
    jump: float | None = 0.0
    """The height of a discontinuity in the payoff; None if it may be the whole payoff."""
    jump_distance: float = math.inf
    """At most how many deviations out that lies."""
    jump_may_hide: bool = True
    """Finer grids may bring jumps into play that coarser ones never look at."""
    jump_is_sharp: bool = False
    """Nothing smooths it, so two grids differ by all of it, ever more rarely."""
    order_is_known: bool = False
    """The bias falls at `weak_order` from the first levels on, so that they foretell the rest."""
    resolving_level: int = 0
    """The first whose steps resolve the model's narrow features, which coarser ones step over."""
    first_is_stable: bool = True
    """If that is not known of `first_level`, samples must find the first that is."""
    inner_samples: int = 0
    """Of a scenario on level 0, if the quantity is a mean of inner samples."""
    is_expensive: bool = False
    """A sample may take seconds or hours, so that a level starts with a handful."""
    zero_count_cap: Callable[[Term], float] | None = None
    """A bound on the error from events that no sample has shown, if another quantity gives one."""
    components: Callable[[Component], "Hierarchy"] | None = None
    """What is known of each component of a vector output, such as a book's trades."""
    parts: Parts | None = None
    """If the price is a sum of those components."""

    @cached_property
    def check_level(self) -> int:
        """The level that must confirm the bias of a coarser one. It resolves the model, and has a
        thousand steps or more if the bias has no known order."""
        if self.exact_level is not None or self.is_expensive:
            return 0
        if self.order_is_known:
            return min(self.resolving_level, self.last_level)
        enough = self.cost(Term(0)) + _CHECK_STEPS
        levels = range(self.resolving_level, self.last_level)
        return next((k for k in levels if self.cost(Term(k)) >= enough), self.last_level)

    @property
    def listed_level(self) -> int | None:
        """The finest of expensive levels whose costs are listed. It is the one to estimate."""
        return self.exact_level if self.is_expensive else None

    def pilot(self, term: Term, usual: int) -> int:
        """The first samples of a term."""
        return usual

    def of_quantity(self, quantity: QoI) -> "Hierarchy":
        if isinstance(quantity, Component) and self.components:
            return self.components(quantity)
        is_price = quantity == PRICE or (
            isinstance(quantity, Component) and quantity.output == PRICE
        )
        return self if is_price else self._of_other_outputs

    @cached_property
    def _of_other_outputs(self) -> "Hierarchy":
        """The sizes are in the price's units, so another output must show its own."""
        scale, jump = (0.0 if size == 0 else None for size in (self.scale, self.jump))
        return replace(self, scale=scale, jump=jump, jump_is_sharp=False, tail=Tail())

    def is_certain(self, term: Term) -> bool:
        """Whether every sample of the term is known to be the same."""
        both_exact = term.coarse is not None and self.is_exact(term.coarse)
        return self.scale == 0 or term in self.certain or both_exact

    def is_exact(self, level: int) -> bool:
        return self.exact_level is not None and level >= self.exact_level
