"""Replaying a little of a store's work, to see that users' functions still give the same samples.

A digest misses a data file, a program, or a module that is imported inside a function. So the
first batch of each term is kept unmerged, as a witness, and a resume samples it again. Where the
same samples cannot be expected, new ones must agree with the stored means up to chance.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlmc_dist.core.agreement import errors_apart, same_samples
from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import Entry, RunState
from mlmc_dist.core.moments import moments_of, quantities_of, vectors_of
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.runtime.tasks import SampleStretch

_MOST_TERMS = 64  # in all, unless it takes more to give each point of a grid one
_SHARE = 16  # a comparison of means samples a sixteenth of a term again
_MOST_BATCHES = 8
_FALSE_REFUSAL = 1e-6  # the chance that a comparison of means refuses an unchanged job


def witnesses_of(lane: str) -> str:
    """The name of the ledger that holds a lane's witnesses."""
    return f"{lane} (replay)"


def keep_witness(state: RunState, lane: str, series: Series, stats: SufficientStats) -> None:
    """Keep the first batch of a series, unless its term has a witness."""
    kept = state.ledger(witnesses_of(lane))
    if all(one.term != series.term for one in kept):
        entry = Entry(0, 0.0, stats)
        state.ledgers[witnesses_of(lane)] = {
            **kept,
            series: entry._replace(requested=entry.samples),
        }


class Outcome(NamedTuple):
    first_batch: SufficientStats
    whole: SufficientStats
    differs: bool
    """From what was expected, if anything was."""
    repeats: bool


@dataclass(frozen=True)
class Trial:
    """A task that samples the start of a series again."""

    lane: str
    work: SampleStretch
    expected: SufficientStats | None

    def __call__(self) -> Outcome:
        first, whole = self._sample()
        if self.expected is None or same_samples(self.expected, whole):
            return Outcome(first, whole, differs=False, repeats=True)
        return Outcome(first, whole, differs=True, repeats=same_samples(whole, self._sample()[1]))

    def _sample(self) -> tuple[SufficientStats, SufficientStats]:
        batches = self.work()
        return batches[0], functools.reduce(Entry.plus, batches, Entry(0, 0.0, {})).stats


class Replay:
    """`trials` are to be run on the cluster, and their outcomes given to `objection`."""

    def __init__(
        self, lanes: Sequence[Lane], state: RunState, *, exact: bool, sparing: bool = False
    ) -> None:
        """`exact` says that the same batch should give the same samples as when it was stored.

        `sparing` replays each sampler's cheapest term alone.
        """
        self._state = state
        self._exact = exact
        by_sampler: dict[int, dict[Term, Trial]] = {}
        for lane in lanes:
            if (sampler := _sampler(lane, state)) is not None:
                chosen = by_sampler.setdefault(id(lane.sampler), {})
                for term, trial in self._candidates(lane, sampler):
                    chosen.setdefault(term, trial)
        each = 1 if sparing else max(1, _MOST_TERMS // max(1, len(by_sampler)))
        self.trials = [
            chosen[term]
            for chosen in by_sampler.values()
            for term in sorted(chosen, key=lambda one: (one.fine, -(one.coarse or 0)))[:each]
        ]

    def objection(self, outcomes: Sequence[Outcome], *, repeatable: bool) -> str | None:
        """How the samples differ from the stored ones, if they do."""
        pairs = list(zip(self.trials, outcomes, strict=True))
        for trial, outcome in pairs:
            series = trial.work.stretch.series
            stored = self._state.ledger(trial.lane)[series].stats
            if stored.keys() != outcome.whole.keys() or _sizes(stored) != _sizes(outcome.whole):
                return f"on {series.term}, the outputs are not those that were stored"
            if repeatable and outcome.differs and trial.expected:
                return f"on {series.term}, {_first_difference(trial.expected, outcome.whole)}"
            if trial.expected and not outcome.differs:
                continue
            quantities = list(quantities_of(stored))
            chance = _FALSE_REFUSAL / (2 * len(pairs) * max(1, len(quantities)))
            for name in quantities:
                then, now = moments_of(stored, name), moments_of(outcome.whole, name)
                for a, b in zip(then.sides[:2], now.sides[:2], strict=True):
                    if gap := errors_apart(a, b, chance, abs(then.fine.mean)):
                        return (
                            f"on {series.term}, the mean of {name} is {b.mean:.6g} where it was "
                            f"{a.mean:.6g}, which is {gap:.3g} standard errors away"
                        )
        return None

    def renew_witnesses(self, outcomes: Sequence[Outcome]) -> None:
        """Where the store had none that hold for this release, the next resume has these."""
        for lane in () if self._exact else {trial.lane for trial in self.trials}:
            self._state.ledgers.pop(witnesses_of(lane), None)
        for trial, outcome in zip(self.trials, outcomes, strict=True):
            keep_witness(self._state, trial.lane, trial.work.stretch.series, outcome.first_batch)

    def _candidates(self, lane: Lane, sampler: Sampler) -> Iterator[tuple[Term, Trial]]:
        """The most telling come first."""

        def trial(
            series: Series, samples: int, expected: SufficientStats | None
        ) -> tuple[Term, Trial]:
            stretch = Batch(lane.seed, lane.stream, series, 0, samples)
            work = SampleStretch(sampler, stretch, sampler.batch_size(series.term))
            return series.term, Trial(lane.name, work, expected)

        witnesses = self._state.ledger(witnesses_of(lane.name)) if self._exact else {}
        for series, witness in witnesses.items():
            yield trial(series, witness.samples, witness.stats)
        ledger = self._state.ledger(lane.name)
        rest = [(s, x) for s, x in ledger.items() if x.samples and s.term not in _terms(witnesses)]
        if not rest:
            return
        pilot = max(lane.estimator.plan({}).values(), default=1)
        for series, entry in sorted(rest, key=lambda pair: -pair[1].samples):
            size = sampler.batch_size(series.term)
            most = max(_MOST_BATCHES * size, _MOST_BATCHES**2)
            if self._exact and entry.requested == pilot and entry.samples <= most:
                # One round sampled it all, so its batches are known, though 0.1.0 kept none.
                yield trial(series, entry.samples, entry.stats)
            else:
                share = 2 ** (entry.samples // _SHARE).bit_length() // 2
                yield trial(series, min(entry.samples, most, max(pilot, share)), None)


def _terms(series: Iterable[Series]) -> set[Term]:
    return {one.term for one in series}


def _sampler(lane: Lane, state: RunState) -> Sampler | None:
    """None if the lane has sampled nothing, and so may still be waiting for its fit."""
    if not any(entry.samples for entry in state.ledger(lane.name).values()):
        return None
    if isinstance(lane.sampler, Fitted):
        return lane.sampler.sampler(state.fits.get(lane.sampler.name, {}))
    if isinstance(lane.sampler, FittedByTerm):
        return lane.sampler.sampler(state.fits)
    return lane.sampler


def _sizes(stats: SufficientStats) -> dict[str, int]:
    return {name: vector.size for name, vector in vectors_of(stats).items()}


def _first_difference(stored: SufficientStats, replayed: SufficientStats) -> str:
    output = next(x for x in stored if not same_samples({x: stored[x]}, {x: replayed[x]}))
    name = max(
        quantities_of({output: stored[output]}),
        key=lambda x: abs(moments_of(stored, x).fine.mean - moments_of(replayed, x).fine.mean),
    )
    then, now = (moments_of(stats, name).sides for stats in (stored, replayed))
    a, b = max(zip(then, now, strict=True), key=lambda pair: abs(pair[0].mean - pair[1].mean))
    return (
        f"the same {a.samples:,} samples of {name} now have the mean {b.mean:.9g}, not {a.mean:.9g}"
    )
