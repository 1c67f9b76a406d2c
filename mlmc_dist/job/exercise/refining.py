"""The estimator of the fitted bounds: it refines the fit until they are close, and then samples."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more, spent
from mlmc_dist.core.moments import PRICE, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.estimators.adaptive import HOPELESS_COST
from mlmc_dist.estimators.bracket import Bracket, Jointly, as_price
from mlmc_dist.estimators.estimate import Total
from mlmc_dist.estimators.target import Target
from mlmc_dist.estimators.unseen import is_thin
from mlmc_dist.finance.exercise.ladder import Ladder, Rung
from mlmc_dist.finance.exercise.stopping import UPPER
from mlmc_dist.job.exercise.gap import LARGEST_BIAS_SHARE, Gap, GridBias
from mlmc_dist.job.methods.base import Judge

_BIAS_SHARE = 0.5  # of the rmse, so that two bounds are at most the rmse apart
_FIRST_SHARE = 0.25  # of the rmse, for a bias of the dates that is only guessed
_LEAST_PART = 0.25  # of the gap: to refine for a smaller one would hardly show
_STALLED = 0.8  # of the gap that less detail left
_RESOLVED = 1 / 8  # of the rmse: a standard error that no longer blurs the gap much
_EVENTS = 32  # a few more than end thinness
_MOST_PILOTS = 4
_DEAREST_RUNG = 2**33  # steps on the smallest basis, without a max_cost: a few minutes

Sampling = Callable[[Hierarchy, float | None, float], Judge]
"""Gives the estimator of one bound, for a limit on its cost and a share of the target."""


@dataclass(frozen=True)
class Refining:
    ladder: Ladder
    sampling: Sampling
    outputs: tuple[str, ...]
    """The bounds that were asked for. The price lies midway between them."""
    target: Target | None
    """None keeps to the default rung."""
    pilot: int
    max_cost: float | None = None
    """For the fits and the samples together."""

    def plan(self, ledger: Ledger) -> Plan:
        term = self._current(ledger)
        own, gap = on_rung(ledger, term), self._gap(ledger, term)
        if gap is None:
            return self._sample(ledger, term, 1.0)
        finer = next(self._affordable(ledger, term, gap), None)
        share = _BIAS_SHARE if finer else LARGEST_BIAS_SHARE
        if gap.sure_bias <= share * gap.rmse:
            wanted = self._sample(ledger, term, _sampling_share(gap, share))
            if asks_for_more(wanted, ledger):
                return wanted
            if gap.bias <= share * gap.rmse:
                return self._settle(ledger, term)
        if finer and self._joint(ledger, term, 1.0).forecast(own) <= self._hopeless:
            return self._sample(ledger, finer, 1.0)
        return self._sample(ledger, term, 1.0)

    def forecast(self, ledger: Ledger) -> float:
        """Of the samples. The runtime adds the fits."""
        term = self._current(ledger)
        own = on_rung(ledger, term)
        return spent(ledger) - spent(own) + self._joint(ledger, term, 1.0).forecast(own)

    def first(self) -> Term:
        if self.target is None:
            return Rung().term
        return self.ladder.start(_FIRST_SHARE * self.target.of(self.ladder.least_price()))

    def reached(self, ledger: Ledger) -> Term:
        """The last rung that has samples, unless the one before it was surely closer."""
        sampled = sorted(series.term for series, entry in ledger.items() if entry.samples > 1)
        if len(sampled) < 2:
            return sampled[0] if sampled else next(iter(ledger)).term if ledger else self.first()
        before, last = (self._gap(ledger, term) for term in sampled[-2:])
        return sampled[-2] if before and last and last.sure_bias > before.bias else sampled[-1]

    def judge_of(self, ledger: Ledger, term: Term, share: float = 1.0) -> Judge:
        """For the ledger `on_rung`."""
        budget = self.max_cost and self._left(ledger, term) + spent(on_rung(ledger, term))
        return self.sampling(self.ladder.fit(term).nesting.hierarchy(), budget, share)

    def finer_cost(self, ledger: Ledger) -> float:
        """Of the run up to the pilot of a fit that should narrow the gap; 0 if there is none."""
        gap = self._gap(ledger, term := self.reached(ledger))
        if gap is None or (finer := next(self._finer(ledger, term, gap), None)) is None:
            return 0.0
        return self._committed(ledger, finer) + self.pilot * self.ladder.cost(finer)

    @property
    def _hopeless(self) -> float:
        return math.inf if self.max_cost else HOPELESS_COST

    def _current(self, ledger: Ledger) -> Term:
        begun = (series.term for series, entry in ledger.items() if entry.samples <= 1)
        return next(begun, None) or self.reached(ledger)

    def _joint(self, ledger: Ledger, term: Term, share: float) -> Jointly:
        return Jointly(self.judge_of(ledger, term, share), self.outputs)

    def _sample(self, ledger: Ledger, term: Term, share: float) -> Plan:
        plan = self._joint(ledger, term, share).plan(on_rung(ledger, term))
        return {Series(term): samples for samples in plan.values()}

    def _settle(self, ledger: Ledger, term: Term) -> Plan:
        """One far inner point can make the samples look thin, and their error hundreds of times
        what it is. If a few more would put that right, take them."""
        entry = ledger[Series(term)]
        found = (moments_of(entry.tally, output).correction for output in self.outputs)
        needed = _EVENTS * max((one.kurtosis for one in found if is_thin(one)), default=0)
        cost = (needed - entry.samples) * entry.sample_cost
        is_cheap = needed <= _MOST_PILOTS * self.pilot and cost <= self._left(ledger, term)
        return {Series(term): math.ceil(needed)} if is_cheap else {}

    def _committed(self, ledger: Ledger, term: Term) -> float:
        """The cost of the samples so far, and of the fits up to this one."""
        terms = {term, *(series.term for series in ledger)}
        return spent(ledger) + sum(self.ladder.fit(x).cost() for x in terms)

    def _left(self, ledger: Ledger, term: Term) -> float:
        """Of `max_cost`, after that; never 0."""
        return max(1e-9, (self.max_cost or math.inf) - self._committed(ledger, term))

    def _gap(self, ledger: Ledger, term: Term) -> Gap | None:
        if self.target is None or not (own := on_rung(ledger, term)) or not spent(own):
            return None
        judge, stopping = self.judge_of(ledger, term), self.ladder.fit(term).stopping
        lower, upper = (judge.judge(as_price(own, output)) for output in (PRICE, UPPER))
        sampled = Bracket(*(Total(one.price, one.std_error) for one in (lower, upper)))
        grid = GridBias.of(stopping, lower.outputs)
        stated, sure = (x.around(sampled, stopping.payoff_now()) for x in (grid, grid.surely()))
        place = self.outputs.count(UPPER) / len(self.outputs)
        rmse = self.target.of(*stated.point(place, same_paths=True))
        gap = Gap(sampled, grid, rmse, stated.bias(place), sure.bias(place))
        return None if math.isnan(gap.bias + gap.std_error) else gap

    def _finer(self, ledger: Ledger, term: Term, gap: Gap) -> Iterator[Term]:
        """The rung that should close the gap, and then shorter leaps."""
        if any(series.term.fine > term.fine for series in ledger):  # which was no closer
            return
        (doublings, detail), room = Rung.of(term), self.ladder.room(term)
        may_detail = room.detail > 0 and not self._has_stalled(ledger, term, gap)
        # While the samples are few, noise passes for a bias of the grid.
        is_noisy = gap.std_error > _RESOLVED * gap.rmse and gap.sure_bias > _BIAS_SHARE * gap.rmse
        of_grid = (gap.grid.surely() if is_noisy else gap.grid).width
        whole, excess = of_grid + gap.of_fit, gap.bias / (_BIAS_SHARE * gap.rmse)
        leap = 0
        if of_grid > _LEAST_PART * whole or (not may_detail and gap.hinges_on(of_grid)):
            needed = math.ceil(math.log2(max(excess, 1)) / gap.grid.order)
            leap = min(max(needed, 1), room.doublings)
        matters = gap.of_fit > _LEAST_PART * whole and gap.of_fit * excess > whole / 2
        more = int(may_detail and (matters or (not leap and gap.hinges_on(gap.of_fit))))
        for k, extra in itertools.product(range(leap, -1, -1), range(more, -1, -1)):
            if k or extra:
                yield Rung(doublings + k, detail + extra).term

    def _has_stalled(self, ledger: Ledger, term: Term, gap: Gap) -> bool:
        """Whether the last detail that was added did next to nothing."""
        doublings, detail = Rung.of(term)
        before = self._gap(ledger, Rung(doublings, detail - 1).term) if detail else None
        return before is not None and gap.of_fit > _STALLED * before.of_fit

    def _affordable(self, ledger: Ledger, term: Term, gap: Gap) -> Iterator[Term]:
        """Without `max_cost`, a rung may cost a few minutes, or as much as the sampling will."""
        for finer in self._finer(ledger, term, gap):
            fit, pilot = self.ladder.fit(finer), self.pilot * self.ladder.cost(finer)
            if self.max_cost:
                fits = pilot <= self._left(ledger, finer)
            else:
                sampling = self._joint(ledger, term, 1.0).forecast(on_rung(ledger, term))
                dearest = _DEAREST_RUNG / fit.design.layout.effort
                fits = fit.cost() + pilot <= max(dearest, sampling)
            if fits:
                yield finer


def on_rung(ledger: Ledger, term: Term) -> Ledger:
    """One rung's samples, as the only level of a ledger."""
    return {Series(Term(0)): ledger[Series(term)]} if Series(term) in ledger else {}


def _sampling_share(gap: Gap, bias_share: float) -> float:
    """Of the rmse, for the standard error. If noise may be what makes the bias too large, it is
    less than the standard error is."""
    noise = gap.std_error / gap.rmse
    bias = (gap.sure_bias if noise > 1 else gap.bias) / gap.rmse
    if bias <= bias_share:
        return 0.99 * math.sqrt(1 - bias**2)
    return max(noise / math.sqrt(2), _RESOLVED)
