"""What a run will sample, found without a cluster or a store.

Each estimator plays its rounds on made-up moments: those of one small batch of each term,
stretched to as many samples as it asks for.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from mlmc_dist.core.lanes import Lane, Plan
from mlmc_dist.core.ledger import Entry, Ledger, RunState, asks_for_more
from mlmc_dist.core.moments import PRICE, Moments, TermMoments, moments_of, vectors_of
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import REPLICATES, Batch, Series, Term
from mlmc_dist.runtime.tasks import sample_batch

_MOST_ROUNDS = 200
_MOST_SAMPLES = 2**14  # in a glance
_NOISE = 3  # standard errors
_SOBOL_GAIN = 0.8  # the error of Sobol points is taken to fall like their number to this power


def rehearse(lanes: Sequence[Lane], state: RunState) -> RunState:
    """The state as it is expected to end. No lane may be waiting for a fit."""
    glances: dict[int, _Glances] = {}
    ledgers = {}
    for lane in lanes:
        seen = glances.setdefault(id(lane.sampler), _Glances(cast(Sampler, lane.sampler)))
        ledgers[lane.name] = _play(lane, seen, state.ledger(lane.name))
    return RunState(ledgers, dict(state.fits))


def _play(lane: Lane, glances: "_Glances", ledger: Ledger) -> Ledger:
    glances.allow(lane.estimator.plan({}))
    plan = {series: entry.requested for series, entry in ledger.items()}
    for _ in range(_MOST_ROUNDS):
        ledger = dict(ledger)
        for series, samples in plan.items():
            entry = ledger.get(series) or Entry(0, glances.sampler.cost(series.term), {})
            if samples > entry.samples:
                is_telling = entry.samples >= REPLICATES
                known = entry.tally if is_telling else glances.at(lane, series, samples)
                most = _plausible_mean(series, ledger, entry.sample_cost)
                quiet = {name: moments_of(known, name) for name in known}
                quiet[PRICE] = _denoised(quiet[PRICE], most)
                tally: Tally = {
                    **{name: _stretched(moments, samples) for name, moments in quiet.items()},
                    **{
                        name: _stretched_vector(vector, samples, series.term)
                        for name, vector in vectors_of(known).items()
                    },
                }
                ledger[series] = Entry(samples, entry.sample_cost, tally)
        if not asks_for_more(plan := dict(lane.estimator.plan(ledger)), ledger):
            break
    return ledger


class _Glances:
    """At most one batch of each term, and none that costs more than a first round's together."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self._allowance = 0.0
        self._seen: dict[Term, Tally] = {}

    def allow(self, first_round: Plan) -> None:
        costs = (self._size(x.term, n) * self.sampler.cost(x.term) for x, n in first_round.items())
        self._allowance = max(self._allowance, sum(costs))

    def at(self, lane: Lane, series: Series, wanted: int) -> Tally:
        term = series.term
        if term in self._seen:
            return self._seen[term]
        samples, affordable = self._size(term, wanted), self._allowance / self.sampler.cost(term)
        if samples > affordable:
            if affordable < REPLICATES and (guess := self._extrapolated(term)):
                return guess
            samples = min(samples, REPLICATES * max(1, int(affordable / REPLICATES)))
        batch = Batch(lane.seed, lane.stream, series, 0, samples)
        self._seen[term] = sample_batch(self.sampler, batch)
        return self._seen[term]

    def _size(self, term: Term, wanted: int) -> int:
        return max(2, min(wanted, _MOST_SAMPLES, self.sampler.batch_size(term)))

    def _extrapolated(self, term: Term) -> Tally | None:
        """From the two finest corrections that were seen. A mean falls at least like the cost."""
        steps = sorted(x for x in self._seen if x.coarse == x.fine - 1)
        if len(steps) < 2:
            return None
        before, last = steps[-2:]
        numbers = {name: moments_of(self._seen[last], name) for name in self._seen[last]}
        numbers |= vectors_of(self._seen[last])
        if term.coarse is None:
            return {name: TermMoments(x.fine, x.fine) for name, x in numbers.items()}
        cost = self.sampler.cost
        then, now = (moments_of(self._seen[one]).correction.variance for one in (before, last))
        growth = math.log(cost(last) / cost(before))
        beta = min(max(math.log(then / now) / growth, 0.5), 4.0) if then > 0 < now else 1.0
        finer = cost(Term(term.coarse + 1, term.coarse)) / cost(last)
        spread, mean = finer ** (-beta / 2), finer ** -max(1.0, beta / 2)
        return {name: _shrunk(x, spread, mean) for name, x in numbers.items()}


def _plausible_mean(series: Series, ledger: Ledger, cost: float) -> float:
    """That of the correction beneath this one, if means fall like the cost."""
    fine, coarse = series.term
    if coarse != fine - 1 or not coarse:
        return math.inf
    if not (beneath := ledger.get(Series(Term(coarse, coarse - 1), series.tag))):
        return math.inf
    return abs(moments_of(beneath.tally).correction.mean) * beneath.sample_cost / cost


def _denoised(moments: TermMoments, most: float) -> TermMoments:
    """A mean that is lost in its noise would pass for bias, once stretched, and call for levels."""
    samples, mean, *_ = moments.correction
    is_noise = mean**2 * samples < _NOISE**2 * moments.correction.variance
    return _shrunk(moments, 1.0, most / abs(mean)) if is_noise and abs(mean) > most else moments


def _shrunk(moments: TermMoments, spread: float, mean: Any) -> TermMoments:
    samples, centre, m2, m3, m4 = moments.correction
    correction = Moments(samples, centre * mean, m2 * spread**2, m3 * spread**3, m4 * spread**4)
    replicates = tuple(centre * mean + (x - centre) * spread for x in moments.replicates)
    return moments._replace(correction=correction, replicates=replicates)


def _stretched(moments: TermMoments, samples: int) -> TermMoments:
    """As if that many samples had the same mean and shape."""
    factor, centre = samples / max(moments.samples, 1), moments.correction.mean
    correction, fine, coarse = (
        Moments(samples, side.mean, side.m2 * factor, side.m3 * factor, side.m4 * factor)
        if side.samples
        else side
        for side in moments.sides
    )
    replicates = tuple(centre + (x - centre) / factor**_SOBOL_GAIN for x in moments.replicates)
    return TermMoments(correction, fine, coarse, replicates)


def _stretched_vector(vector: TermMoments, samples: int, term: Term) -> TermMoments:
    """A correction's mean that is lost in its noise shrinks with it, so as not to pass for bias."""
    if term.coarse is not None:
        factor, gap = samples / vector.samples, vector.correction
        is_noise = gap.mean**2 * gap.samples < _NOISE**2 * gap.variance
        vector = _shrunk(vector, 1.0, np.where(is_noise, min(1, factor**-0.5), 1.0))
    return _stretched(vector, samples)
