"""Stand-ins for the samplers that wait for a fit, so that a dry run can rehearse them."""

import math
from dataclasses import dataclass, replace

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, TermMoments, moments_of
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.finance.exercise.ladder import Ladder, Resolution
from mlmc_dist.finance.exercise.stopping import COARSENING, HALVING, UPPER
from mlmc_dist.job.exercise.gap import SURE
from mlmc_dist.job.exercise.refining import Refining

_ALLOWANCE = 2**28  # steps over all the lanes: some ten seconds
_GLANCE = 512


class Sketcher:
    """It runs a fit with one task a round, for as long as its allowance lasts."""

    def __init__(self, state: RunState) -> None:
        self._state = state
        self._left: float = _ALLOWANCE

    def lane(self, lane: Lane) -> Lane | None:
        """The lane with a sampler that needs no fit; None if that would take too long."""
        if isinstance(lane.sampler, Fitted):
            sampler = self._abridged(lane.sampler, lane.sampler.fitting.cost())
        elif isinstance(lane.sampler, FittedByTerm) and isinstance(lane.estimator, Refining):
            sampler = self._foreseen(lane, lane.sampler, lane.estimator)
        else:
            return lane
        return None if sampler is None else replace(lane, sampler=sampler)

    def _foreseen(self, lane: Lane, source: FittedByTerm, refining: Refining) -> Sampler | None:
        ledger = self._state.ledger(lane.name)
        series = Series(term := refining.reached(ledger))
        if series in ledger and ledger[series].samples > 1:
            return _Foreseen(refining.ladder, term, ledger[series].tally)
        fit = refining.ladder.fit(term)
        cost = fit.cost() / fit.task_count() + _GLANCE * source.cost(term)
        if (sampler := self._abridged(source.fitted(term), cost)) is None:
            return None
        tally = sampler.sample(Batch(lane.seed, lane.stream, series, 0, _GLANCE))
        return _Foreseen(refining.ladder, term, tally)

    def _abridged(self, fitted: Fitted, cost: float) -> Sampler | None:
        arrays: Arrays = self._state.fits.get(fitted.name, {})
        if fitted.fitting.tasks(arrays):
            if cost > self._left:
                return None
            self._left -= cost
        while tasks := fitted.fitting.tasks(arrays):
            alike = len(set(fitted.fitting.costs(arrays))) == 1
            arrays = fitted.fitting.absorb(arrays, [x() for x in (tasks[:1] if alike else tasks)])
        return fitted.sampler(arrays)


@dataclass(frozen=True)
class _Foreseen:
    """Any fit's moments, from those of one: each bias falls at its order, and the gap of the fit
    and the deviations halve with each unit of detail and with four times the dates."""

    ladder: Ladder
    term: Term
    tally: Tally

    def cost(self, term: Term) -> float:
        return self.ladder.cost(term)

    def batch_size(self, term: Term) -> int:
        return 2

    def sample(self, batch: Batch) -> Tally:
        now, then = Resolution.of(self.term), Resolution.of(batch.series.term)
        stopping, doublings = self.ladder.fit(self.term).stopping, then.doublings - now.doublings
        of_grid = math.pow(2, -doublings * stopping.weak_order())
        rate = 1 if stopping.is_lognormal else 0.5  # its inner rule has next to no noise
        of_fit = math.pow(2, now.detail - then.detail - rate * doublings)
        seen = {name: moments_of(self.tally, name).correction for name in self.tally}
        means = {name: moments.mean for name, moments in seen.items()}
        means[UPPER] = means[PRICE] + of_fit * (means[UPPER] - means[PRICE])
        if move := seen.get(COARSENING):  # its noise would pass for bias, once stretched
            noise = math.sqrt(move.variance / move.samples)
            means[COARSENING] = of_grid * max(0.0, abs(move.mean) - SURE * noise)
        if HALVING in means:
            means[HALVING] *= of_grid
        found = {name: x.scaled(of_fit)._replace(mean=means[name]) for name, x in seen.items()}
        return {name: TermMoments(moments, moments) for name, moments in found.items()}
