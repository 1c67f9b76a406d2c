"""The lane of each method of early exercise, and what it has found so far."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted, FittedByTerm, Fitting, Lane
from mlmc_dist.core.ledger import Ledger, RunState, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.adaptive import Judge
from mlmc_dist.estimators.bracket import as_price
from mlmc_dist.estimators.estimate import Estimate
from mlmc_dist.finance.exercise.ladder import LEGACY
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.job.exercise.refining import OneFit, Refining
from mlmc_dist.job.exercise.remedy import Reached
from mlmc_dist.job.study import Problem

FITTED = "fitted"
"""The default policy and martingale. One lane samples both."""


class Fit(Fitting, Protocol):
    def sampler(self, fitted: Arrays) -> Sampler: ...


class Source(NamedTuple):
    """Where one bound comes from, or both."""

    method: str
    stopping: Stopping
    estimator: Judge
    ledger: Ledger
    fitted: Arrays
    cost: float
    """Of all the lane's fits and samples."""
    reached: Reached | None = None
    """Of the fitted method."""

    def judge(self, output: str = PRICE) -> Estimate:
        return self.estimator.judge(as_price(self.ledger, output))


class BoundLane(Protocol):
    def lane(self) -> Lane: ...

    def read(self, state: RunState) -> Source: ...


@dataclass(frozen=True)
class FittedOnce:
    """Its lane and its fit have the same name."""

    problem: Problem
    method: str
    stopping: Stopping
    fit: Fit
    estimator: Judge

    def lane(self) -> Lane:
        sampler = Fitted(self.problem.prefix + self.method, self.fit, self.fit.sampler)
        return self.problem.lane(self.method, self.estimator, sampler)

    def read(self, state: RunState) -> Source:
        name = self.problem.prefix + self.method
        ledger, fitted = state.ledger(name), state.fits.get(name, {})
        cost = spent(ledger) + (self.fit.cost() if ledger else 0)
        return Source(self.method, self.stopping, self.estimator, ledger, fitted, cost)


@dataclass(frozen=True)
class Refined:
    """It has a fit for each resolution that it tries."""

    problem: Problem
    refining: Refining

    def lane(self) -> Lane:
        sampler = FittedByTerm(self.refining.ladder.cost, self._fitted)
        return Lane(self.problem.prefix + FITTED, self.problem.seed, FITTED, self.refining, sampler)

    def read(self, state: RunState) -> Source:
        refining, ledger = self.refining, state.ledger(self.problem.prefix + FITTED)
        term, fit = refining.reached(ledger), refining.ladder.fit
        last = OneFit(refining, ledger, term)
        fits = (fit(series.term).cost() for series, entry in ledger.items() if entry.samples)
        return Source(
            FITTED,
            fit(term).stopping,
            last.estimator(),
            last.own,
            state.fits.get(self._fitted(term).name, {}),
            spent(ledger) + sum(fits),
            Reached(refining.ladder, term, last.finer_cost()),
        )

    def _fitted(self, term: Term) -> Fitted:
        fit, name = self.refining.ladder.fit(term), self.problem.prefix + FITTED
        return Fitted(name if term == LEGACY else f"{name} {term.fine}", fit, fit.sampler)
