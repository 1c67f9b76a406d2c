"""A dry run: take a small pilot, and ask each estimator what it would sample.

An estimator's rounds are answered with the pilot's moments, as if all the samples that it asks for
had the same. Where the pilot cannot answer, the rounds end, and its forecast covers the rest.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import Entry, Ledger, RunState
from mlmc_dist.core.moments import Moments, TermMoments, moments_of
from mlmc_dist.core.reductions import SufficientStats, merge_stats, samples_in
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import REPLICATES, Batch, Series, Term
from mlmc_dist.job.study import Study
from mlmc_dist.results.variables import as_array, lines
from mlmc_dist.runtime.tasks import sample_batch

_MOST_ROUNDS = 200
_MOST_SAMPLES = 2**14  # in the pilot of a series
_FIT_STEPS = 2**28  # for a job's fits, and as many for the samples after them: some ten seconds
_DISTRIBUTION_STEPS = 2**23  # for a job's statistics
_NOISE = 3  # standard errors
_SOBOL_ORDER = 0.8  # the error of Sobol points is taken to fall like their number to this power

_LIMITS = ("max_cost", "too_costly", "max_level", "wide_gap")
_MOST_WARNINGS = 5
_LONG_FIT = (
    "The run may cost more: some fits are too long for a dry run to try, so the samples "
    "after them are not all counted."
)
_FIRST_ROUND = (
    "This is the first round alone, since the rest depends on its samples. Run the job with a "
    "store and a loose rmse: a dry run on that store then forecasts the whole."
)
_NEXT_ROUND = "The samples are those up to the next round, and the cost is that of the whole run."


def plan(study: Study, state: RunState, *, may_sample: bool) -> dict[str, Any]:
    """As JSON. It covers the whole run, whatever of it the state already holds."""
    pilot, ended = _Pilot(state.fits, len(study.lanes)), state.snapshot()
    cost, fits, notes = 0.0, dict[str, float](), set[str]()
    samples, costs = Counter[int](), defaultdict[int, float](float)
    for lane in study.lanes:
        known = state.ledger(lane.name)
        asked = pilot.ask(lane, known)
        for _ in range(_MOST_ROUNDS if may_sample else 0):
            if not _is_short(asked) or (answered := pilot.answer(lane, asked)) is None:
                break
            known, asked = answered, pilot.ask(lane, answered)
        ended.ledgers[lane.name] = known
        listed, forecast = _cost(asked), lane.estimator.forecast(known)
        cost += forecast if forecast > listed else listed
        if not may_sample and not forecast <= 1.01 * listed:
            notes.add(_FIRST_ROUND if math.isnan(forecast) else _NEXT_ROUND)
        for series, entry in asked.items():
            level = 0 if isinstance(lane.sampler, FittedByTerm) else series.term.fine
            samples[level] += entry.requested
            costs[level] += entry.requested * entry.mean_cost
        sources = [lane.sampler, *(_source(lane, series.term) for series in asked)]
        fits |= {x.name: x.fitting.cost() for x in sources if isinstance(x, Fitted)}
    if None in pilot.fitted.values():
        notes.add(_LONG_FIT)
    fit_cost = sum(fits.values())
    shown: Any = round if may_sample else float  # steps are whole, and a user's costs need not be
    levels = [{"fine": k, "samples": samples[k], "cost": shown(costs[k])} for k in sorted(samples)]
    return {
        "status": "planned",
        "cost": shown(cost + fit_cost),
        **({"fit_cost": shown(fit_cost)} if fit_cost else {}),
        "warnings": sorted(notes) if notes or not may_sample else _shortfalls(study, ended),
        "levels": levels,
    }


@dataclass
class _Pilot:
    """It samples in this process, and keeps what lanes have in common."""

    stored_fits: dict[str, Arrays]
    lanes: int
    fit_steps: float = _FIT_STEPS
    """Those that are left."""
    fitted: dict[str, Sampler | None] = field(default_factory=dict)
    """By the name of the fit; None if that is too long to try."""
    batches: dict[tuple[int, Term], SufficientStats] = field(default_factory=dict)

    def ask(self, lane: Lane, ledger: Ledger) -> Ledger:
        """With the estimator's next round, unless one is under way."""
        asked = dict(ledger)
        source = self._fit(lane.sampler) if isinstance(lane.sampler, Fitted) else lane.sampler
        if source and not _is_short(ledger):
            for series, samples in lane.estimator.plan(ledger).items():
                entry = ledger.get(series) or Entry(0, source.cost(series.term), {})
                if samples > entry.samples:
                    asked[series] = entry._replace(requested=samples)
        return asked

    def answer(self, lane: Lane, asked: Ledger) -> Ledger | None:
        """As the round is expected to end; None if the pilot cannot tell.

        Moments cannot stand in for a distribution, and a few samples say little of the bounds on
        a fit, whose variance lies in rare paths. Those are really sampled, while that is cheap.
        """
        ledger, job_steps = dict(asked), _cost(asked) * self.lanes
        known = {k: x._replace(requested=x.samples) for k, x in asked.items() if x.samples > 1}
        for series, entry in asked.items():
            if entry.samples == entry.requested:
                continue
            source = _source(lane, series.term)
            if (sampler := self._fit(source) if isinstance(source, Fitted) else source) is None:
                return None
            batch = Batch(lane.seed, lane.stream, series, 0, entry.requested)
            if isinstance(source, Fitted) and job_steps <= _FIT_STEPS:
                stats = _sample(sampler, batch, entry.stats)
            else:
                is_telling = entry.samples >= REPLICATES
                stats = entry.stats if is_telling else self._batch(lane, sampler, batch, ledger)
                if all(isinstance(one, TermMoments) for one in stats.values()):
                    stats = {name: _foreseen(stats, name, series, ledger) for name in stats}
                elif job_steps <= _DISTRIBUTION_STEPS or not lane.estimator.forecast(known) > 0:
                    stats = _sample(sampler, batch, entry.stats)
                else:
                    return None
            ledger[series] = Entry(entry.requested, entry.sample_cost, stats)
        return ledger

    def _batch(self, lane: Lane, sampler: Sampler, asked: Batch, ledger: Ledger) -> SufficientStats:
        """At most one of each term, and none that costs more than the first round."""
        series = asked.series
        if (key := (id(sampler), series.term)) not in self.batches:
            size = max(2, min(asked.samples, _MOST_SAMPLES, sampler.batch_size(series.term)))
            room = _cost(self.ask(lane, {})) / ledger[series].sample_cost
            if room < min(size, REPLICATES) and (guess := _extrapolated(series, ledger)):
                return guess
            if size > room:
                size = min(size, REPLICATES * max(1, int(room / REPLICATES)))
            self.batches[key] = _sample(sampler, asked._replace(samples=size), {})
        return self.batches[key]

    def _fit(self, fitted: Fitted) -> Sampler | None:
        """If a round's tasks are alike, and too many for one lane's share, some serve for all."""
        if fitted.name not in self.fitted:
            self.fitted[fitted.name] = None
            fitting, arrays = fitted.fitting, self.stored_fits.get(fitted.name, {})
            while tasks := fitting.tasks(arrays):
                costs, tried = fitting.costs(arrays), len(tasks)
                if len(set(costs)) == 1 and costs[0]:
                    tried = max(1, int(self.fit_steps / (2 * self.lanes * costs[0])))
                if sum(costs[:tried]) > self.fit_steps:
                    return None
                self.fit_steps -= sum(costs[:tried])
                arrays = fitting.absorb(arrays, [task() for task in tasks[:tried]])
            self.fitted[fitted.name] = fitted.sampler(arrays)
        return self.fitted[fitted.name]


def _source(lane: Lane, term: Term) -> Sampler | Fitted:
    return lane.sampler.fitted(term) if isinstance(lane.sampler, FittedByTerm) else lane.sampler


def _is_short(ledger: Ledger) -> bool:
    return any(entry.samples < entry.requested for entry in ledger.values())


def _cost(ledger: Ledger) -> float:
    return sum(entry.requested * entry.mean_cost for entry in ledger.values())


def _sample(sampler: Sampler, batch: Batch, stats: SufficientStats) -> SufficientStats:
    """Those statistics, carried on to the end of the batch."""
    size = sampler.batch_size(batch.series.term)
    for start in range(samples_in(stats), batch.samples, size):
        part = batch._replace(start=start, samples=min(size, batch.samples - start))
        stats = merge_stats(stats, sample_batch(sampler, part))
    return stats


def _foreseen(stats: SufficientStats, output: str, series: Series, ledger: Ledger) -> TermMoments:
    """As if all the samples that were asked for had the same mean and shape.

    A correction's mean that is lost in the pilot's noise would then pass for bias, and call for
    levels. So it is held to that of the correction beneath, as if means fell like the cost.
    """
    entry, moments = ledger[series], cast(TermMoments, stats[output])
    gap, most = moments.correction, math.inf
    if (beneath := _beneath(series)) in ledger and output in ledger[beneath].stats:
        mean = cast(TermMoments, ledger[beneath].stats[output]).correction.mean
        most = abs(mean) * ledger[beneath].sample_cost / entry.sample_cost
    is_noise = gap.mean**2 * gap.samples < _NOISE**2 * gap.variance
    means = np.where(is_noise, np.clip(gap.mean, -most, most), gap.mean)
    centre: Any = means if moments.size else means.item()
    factor = entry.requested / max(gap.samples, 1)
    sides = [
        Moments(entry.requested, x.mean, *(factor * m for m in x[2:])) if x.samples else x
        for x in (gap._replace(mean=centre), moments.fine, moments.coarse)
    ]
    replicates = (centre + (x - gap.mean) / factor**_SOBOL_ORDER for x in moments.replicates)
    return TermMoments.from_sides(sides, replicates)


def _beneath(series: Series) -> Series:
    """The correction that ends where this one starts. No ledger has it, if there is none."""
    coarse = series.term.coarse or 0
    return series._replace(term=Term(coarse, coarse - 1))


def _extrapolated(series: Series, ledger: Ledger) -> SufficientStats | None:
    """A correction shrinks from the one beneath it, as that did from the one before."""
    last = _beneath(series)
    if last not in ledger or (before := _beneath(last)) not in ledger:
        return None
    then, now = (moments_of(ledger[x].stats).correction.variance for x in (before, last))
    stats = ledger[last].stats
    found = {name: x for name, x in stats.items() if isinstance(x, TermMoments)}
    if not then > 0 < now or len(found) < len(stats):
        return None
    factor = min(max(math.sqrt(now / then), 0.25), 0.85)  # β from a half to 4, if costs double
    return {
        name: x.scaled(factor)._replace(fine=x.fine, coarse=x.coarse) for name, x in found.items()
    }


def _shortfalls(study: Study, ended: RunState) -> list[str]:
    report = study.report(ended)
    statuses, texts = (as_array(report[name].values).ravel() for name in ("status", "warnings"))
    found = (
        f'The job is over a limit, and is expected to end with the status {status}: "{warning}"'
        for status, text in zip(statuses, texts, strict=True)
        if status in _LIMITS
        for warning in lines(text)[:1]
    )
    return list(dict.fromkeys(found))[:_MOST_WARNINGS]
