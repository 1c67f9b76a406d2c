"""The fitted bounds in the adaptive loop. A level is a resolution of the regression, and its bias
is the gap between the bounds. A finer level replaces the last, since there is no sum."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, spent
from mlmc_dist.core.moments import PRICE, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.estimators.adaptive import Judge
from mlmc_dist.estimators.allocation import Counts, most_of, series_of
from mlmc_dist.estimators.bracket import Bracket, as_price
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import Total
from mlmc_dist.estimators.loop import next_round
from mlmc_dist.estimators.quantities import HOPELESS_COST
from mlmc_dist.estimators.variance import has_high_kurtosis
from mlmc_dist.finance.exercise.ladder import Ladder, Resolution
from mlmc_dist.finance.exercise.stopping import UPPER
from mlmc_dist.job.exercise.gap import LARGEST_BIAS_SHARE, Gap, GridBias

_BIAS_SHARE = 0.5  # of the rmse, so that two bounds are at most the rmse apart
_FIRST_SHARE = 0.25  # of the rmse, for a bias of the dates that is only guessed
_LEAST_PART = 0.25  # of the gap: to refine for a smaller one would hardly show
_STALLED = 0.8  # of the gap that less detail left: more detail would not help either
_RESOLVED = 1 / 8  # of the rmse: a standard error that no longer blurs the gap much
_EVENTS = 32  # samples that carry the variance: a few more than make the kurtosis high
_MOST_PILOTS = 4  # to spend on those, which only narrow an error that already meets its target
_COSTLIEST_FIT = 2**33  # steps on the smallest basis, without a max_cost: a few minutes

Sampling = Callable[[Hierarchy, float | None, float], Judge]
"""Gives the estimator of one bound, for a limit on its cost and a share of the target."""


@dataclass(frozen=True)
class Refining:
    ladder: Ladder
    sampling: Sampling
    outputs: tuple[str, ...]
    """The bounds that were asked for. The price lies midway between them."""
    target: Target | None
    """None keeps to the default resolution."""
    pilot: int
    max_cost: float | None = None
    """For the fits and the samples together."""

    def plan(self, ledger: Ledger) -> Plan:
        return series_of(next_round(self._current(ledger)))

    def forecast(self, ledger: Ledger) -> float:
        """Of the samples. The runtime adds the fits."""
        current = self._current(ledger)
        return spent(ledger) - spent(current.own) + current.need

    def first(self) -> Term:
        if self.target is None:
            return Resolution().term
        return self.ladder.start(_FIRST_SHARE * self.target.of(self.ladder.least_price()))

    def reached(self, ledger: Ledger) -> Term:
        """The last resolution that has samples, unless the one before it was surely closer."""
        sampled = sorted(series.term for series, entry in ledger.items() if entry.samples > 1)
        if len(sampled) < 2:
            return sampled[0] if sampled else next(iter(ledger)).term if ledger else self.first()
        before, last = (OneFit(self, ledger, term).gap for term in sampled[-2:])
        return sampled[-2] if before and last and last.sure_bias > before.bias else sampled[-1]

    def _current(self, ledger: Ledger) -> "OneFit":
        begun = (series.term for series, entry in ledger.items() if entry.samples <= 1)
        return OneFit(self, ledger, next(begun, None) or self.reached(ledger))


@dataclass(frozen=True)
class OneFit:
    """The loop's steps at one resolution."""

    run: Refining
    ledger: Ledger
    term: Term

    def explore(self) -> Counts | None:
        return None if self.gap else self._samples(1.0)

    def allocate(self) -> Counts:
        if not (gap := self.gap) or self.is_biased(beyond_doubt=True):
            return {}
        wanted = self._samples(_sampling_share(gap, self._bias_share))
        if wanted.get(self.term, 0) > self.ledger[Series(self.term)].samples:
            return wanted
        return {} if self.is_biased(beyond_doubt=False) else self._settle()

    def is_biased(self, *, beyond_doubt: bool) -> bool:
        if not (gap := self.gap):
            return False
        return max(gap.sure_bias, 0.0 if beyond_doubt else gap.bias) > self._bias_share * gap.rmse

    def add_levels(self) -> Counts:
        """Where no finer fit is to be had, the samples still go on to their own target."""
        is_hopeless = self.need > HOPELESS_COST and not self.run.max_cost
        return (self._next if self._next and not is_hopeless else self)._samples(1.0)

    @cached_property
    def own(self) -> Ledger:
        """Its samples, as the only level of a ledger."""
        entry = self.ledger.get(Series(self.term))
        return {Series(Term(0)): entry} if entry else {}

    def estimator(self, share: float = 1.0) -> Judge:
        """Of one bound, on that ledger, for a share of the target."""
        budget = self.run.max_cost and self._left + spent(self.own)
        return self.run.sampling(self.run.ladder.fit(self.term).nesting.hierarchy(), budget, share)

    @cached_property
    def need(self) -> float:
        return max(self.estimator().forecast(as_price(self.own, x)) for x in self.run.outputs)

    @cached_property
    def gap(self) -> Gap | None:
        run = self.run
        if run.target is None or not spent(self.own):
            return None
        judge, stopping = self.estimator().judge, run.ladder.fit(self.term).stopping
        lower, upper = (judge(as_price(self.own, output)) for output in (PRICE, UPPER))
        sampled = Bracket(*(Total(one.price, one.std_error) for one in (lower, upper)))
        grid = GridBias.of(stopping, lower.outputs)
        stated, sure = (x.around(sampled, stopping.payoff_now()) for x in (grid, grid.surely()))
        place = run.outputs.count(UPPER) / len(run.outputs)
        rmse = run.target.of(*stated.point(place, same_paths=True))
        gap = Gap(sampled, grid, rmse, stated.bias(place), sure.bias(place))
        return None if math.isnan(gap.bias + gap.std_error) else gap

    def finer_cost(self) -> float:
        """Of the run up to the pilot of a fit that should narrow the gap; 0 if there is none."""
        finer = next(self._finer(), None)
        return finer._committed + finer._pilot_cost if finer else 0.0

    @property
    def _bias_share(self) -> float:
        return _BIAS_SHARE if self._next else LARGEST_BIAS_SHARE

    def _samples(self, share: float) -> Counts:
        plans = (self.estimator(share).plan(as_price(self.own, x)) for x in self.run.outputs)
        return {self.term: max(most.values())} if (most := most_of(plans)) else {}

    def _settle(self) -> Counts:
        """One far inner point can make the kurtosis high, and the error hundreds of times what it
        is. If a few more samples would put that right, take them."""
        entry = self.ledger[Series(self.term)]
        found = (moments_of(entry.stats, output).correction for output in self.run.outputs)
        needed = _EVENTS * max((x.kurtosis for x in found if has_high_kurtosis(x)), default=0)
        cost = (needed - entry.samples) * entry.sample_cost
        is_cheap = needed <= _MOST_PILOTS * self.run.pilot and cost <= self._left
        return {self.term: math.ceil(needed)} if is_cheap else {}

    @property
    def _committed(self) -> float:
        """The cost of the samples so far, and of the fits up to this one."""
        terms = {self.term, *(series.term for series in self.ledger)}
        return spent(self.ledger) + sum(self.run.ladder.fit(x).cost() for x in terms)

    @property
    def _left(self) -> float:
        """Of `max_cost`, after that; never 0."""
        return max(1e-9, (self.run.max_cost or math.inf) - self._committed)

    @property
    def _pilot_cost(self) -> float:
        return self.run.pilot * self.run.ladder.cost(self.term)

    @cached_property
    def _next(self) -> "OneFit | None":
        return next(filter(self._can_afford, self._finer()), None)

    def _can_afford(self, finer: "OneFit") -> bool:
        """Without `max_cost`, a fit may cost a few minutes, or as much as the sampling will."""
        if self.run.max_cost:
            return finer._pilot_cost <= finer._left
        fit = self.run.ladder.fit(finer.term)
        most = max(_COSTLIEST_FIT / fit.design.layout.effort, self.need)
        return fit.cost() + finer._pilot_cost <= most

    def _finer(self) -> Iterator["OneFit"]:
        """The resolution that should close the gap, and then shorter leaps."""
        is_last = all(series.term.fine <= self.term.fine for series in self.ledger)
        if not (is_last and (gap := self.gap)):  # or a finer one was tried, and was no closer
            return
        (doublings, detail), room = Resolution.of(self.term), self.run.ladder.room(self.term)
        before = self._at(Resolution(doublings, detail - 1)).gap if detail else None
        may_detail = room.detail > 0 and not (before and gap.of_fit > _STALLED * before.of_fit)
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
                yield self._at(Resolution(doublings + k, detail + extra))

    def _at(self, resolution: Resolution) -> "OneFit":
        return OneFit(self.run, self.ledger, resolution.term)


def _sampling_share(gap: Gap, bias_share: float) -> float:
    """Of the rmse, for the standard error. If noise may be what makes the bias too large, it is
    less than the standard error is."""
    noise = gap.std_error / gap.rmse
    bias = (gap.sure_bias if noise > 1 else gap.bias) / gap.rmse
    if bias <= bias_share:
        return 0.99 * math.sqrt(1 - bias**2)
    return max(noise / math.sqrt(2), _RESOLVED)
