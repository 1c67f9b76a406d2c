"""The fits that a run may choose from: with more dates, with more detail, or with both.

Each has bounds of its own, which are one term in the ledger. The terms do not telescope: a run
leaves one for a finer one, and its result is that of the last.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_dist.core.problem import Greek
from mlmc_dist.core.terms import Term
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.exercise.bounds_sampler import Nesting
from mlmc_dist.finance.exercise.design import Design
from mlmc_dist.finance.exercise.lattice import Lattice
from mlmc_dist.finance.exercise.scatter import Scatter
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.finance.exercise.value_fit import ValueFit
from mlmc_dist.finance.market import Market

LEGACY = Term(0)
"""The one fit of release 0.1.0, which its stores carry on with, so as to keep their samples."""

_DETAILS = 4
_HALVINGS = 3
_MOST_ONE_FACTOR_STEPS = 2**16
_MOST_STEPS = 2**13
_LONGEST_LEAP = 4
_DATES_BIAS = 0.25  # of one step's carry; a put at the money has 0.17


class Resolution(NamedTuple):
    doublings: int = 0
    """Of the default number of steps; below 0, halvings."""
    detail: int = 0
    """Each unit has a larger basis, more states in the fit, and twice the inner samples."""

    @classmethod
    def of(cls, term: Term) -> "Resolution":
        doublings, detail = divmod(term.fine - 1, _DETAILS)
        return cls() if term == LEGACY else cls(doublings - _HALVINGS, detail)

    @property
    def term(self) -> Term:
        """It rises with both numbers, so the last term of a run is its largest."""
        return Term(1 + (self.doublings + _HALVINGS) * _DETAILS + self.detail)


@dataclass(frozen=True)
class Ladder:
    """Sizes that the job gives are the same at every resolution."""

    trade: tuple[Market, Contract]
    seed: int
    greeks: tuple[Greek, ...] = ()
    steps: int | None = None
    fit_samples: int | None = None
    inner_samples: int | None = None
    _fits: dict[Term, ValueFit] = field(default_factory=dict, compare=False, repr=False)

    def fit(self, term: Term) -> ValueFit:
        if term not in self._fits:
            doublings, detail = Resolution.of(term)
            stopping = Stopping.of(*self.trade, self.steps, doublings)
            nesting = Nesting(stopping, self.inner_samples, self.greeks, detail)
            design: Design = Scatter(stopping, detail, term == LEGACY)
            if stopping.contract.is_one_asset(stopping.market) and term != LEGACY:
                design = Lattice(stopping, detail, self.fit_samples)
            self._fits[term] = ValueFit(nesting, design, self.seed, self.fit_samples)
        return self._fits[term]

    def cost(self, term: Term) -> float:
        """Of one sample."""
        return self.fit(term).nesting.cost(term)

    def room(self, term: Term) -> Resolution:
        """The most doublings and detail that the next resolution may add."""
        if term == LEGACY:
            return Resolution(0, 0)
        stopping = self.fit(term).stopping
        most = _MOST_ONE_FACTOR_STEPS if stopping.factors == 1 else _MOST_STEPS
        is_free = self.steps is None and stopping.has_grid_bias
        doublings = max(0, math.floor(math.log2(most / stopping.steps))) if is_free else 0
        # With several assets more dates may outrun the basis, and only a trial shows it.
        leap = _LONGEST_LEAP if stopping.market.assets == 1 else 1
        return Resolution(min(doublings, leap), min(_DETAILS - 1 - Resolution.of(term).detail, 1))

    def least_price(self) -> float:
        """As far as it is known without a sample."""
        return self.fit(Resolution().term).stopping.payoff_now()

    def start(self, gap: float) -> Term:
        """The default, or fewer dates if they surely lose less than `gap`. Greeks need them all."""
        stopping = self.fit(Resolution().term).stopping
        if self.steps or self.greeks or not (stopping.is_american and stopping.is_exact):
            return Resolution().term
        loss = _DATES_BIAS * stopping.carry() / stopping.steps
        return Resolution(-sum(loss * 2**k <= gap for k in range(1, _HALVINGS + 1))).term
