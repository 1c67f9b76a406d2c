"""The bookkeeping of a run: cut plans into batches, merge results in order, and plan again."""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted, Lane
from mlmc_dist.core.ledger import Entry, RunState, spent
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series
from mlmc_dist.runtime.replay import keep_witness
from mlmc_dist.runtime.tasks import SampleStretch

_LEAST_WEIGHT = 0.02  # what it takes to set up a batch, however small


class Piece(NamedTuple):
    work: Callable[[], Any]
    """Runs on a worker."""
    record: Callable[[Any], None]
    """Takes its result, here."""
    weight: float
    """Its size in full batches; infinite for one that must be a task by itself."""


_Cutter = Callable[[float], Piece | None]
"""Gives the next piece of some work, of about this weight, until there is none."""


class Agenda:
    """Keeps `state` up to date. At any instant a run can resume from it."""

    def __init__(self, lanes: Sequence[Lane], state: RunState, *, witnessed: bool = False) -> None:
        """`witnessed` keeps the first batch of each term, for a resume to replay."""
        self.state = state
        self._witnessed = witnessed
        self._gathering = 0
        self.backlog = 0.0
        """The weight of the batches not yet taken."""
        self.held = 0
        """How many batches are done, but wait for an earlier one and so are in no checkpoint."""
        self.spent = sum(spent(state.ledger(lane.name)) for lane in lanes)
        self._open = {lane.name for lane in lanes}
        self._forecasts: dict[str, float] = {}
        self._replanned: dict[str, Lane] = {}
        self._queue: deque[_Cutter] = deque()
        self._early: dict[tuple[str, Series, int], list[Tally]] = {}
        self._awaited: dict[str, int] = {}
        self._fitting: dict[str, list[tuple[Lane, Fitted]]] = {}
        for lane in lanes:
            if isinstance(lane.sampler, Fitted):
                self._fitting.setdefault(lane.sampler.name, []).append((lane, lane.sampler))
            else:
                self._advance(lane, lane.sampler)
        for name in list(self._fitting):
            self._fit(name)

    @property
    def is_done(self) -> bool:
        return not (self._open or self._gathering)

    @property
    def is_fitting(self) -> bool:
        return bool(self._fitting)

    def forecast(self) -> float:
        """The cost that the whole run is expected to reach."""
        while self._replanned:
            name, lane = self._replanned.popitem()
            ledger = self.state.ledger(name)
            requested = sum(entry.requested * entry.sample_cost for entry in ledger.values())
            forecast = lane.estimator.forecast(ledger) if name in self._open else math.nan
            self._forecasts[name] = forecast if forecast > requested else requested
        return max(self.spent, math.fsum(self._forecasts.values()))

    def take(self, weight: float) -> list[Piece]:
        """The next pieces, up to about this weight; at least one if there is any."""
        pieces: list[Piece] = []
        while self._queue and (weight > 0 or not pieces):
            if (piece := self._queue[0](weight)) is None:
                self._queue.popleft()
                continue
            pieces.append(piece)
            weight -= piece.weight
        return pieces

    def gather(self, tasks: Sequence[Callable[[], Any]], then: Callable[[list[Any]], None]) -> None:
        """Queue one or more tasks. Once all have ended, `then` gets their results in order."""
        results: dict[int, Any] = {}

        def record(position: int, result: Any) -> None:
            results[position] = result
            if len(results) == len(tasks):
                self._gathering -= 1
                then([results[k] for k in range(len(tasks))])

        pieces = (Piece(x, functools.partial(record, k), math.inf) for k, x in enumerate(tasks))
        self._queue.append(lambda weight: next(pieces, None))
        self._gathering += 1

    def _advance(self, lane: Lane, sampler: Sampler) -> None:
        """Queue what the lane has asked for. If it has all that, let it ask again."""
        ledger = self.state.ledger(lane.name)
        if all(entry.samples == entry.requested for entry in ledger.values()):
            asked = dict(ledger)
            for series, samples in lane.estimator.plan(ledger).items():
                entry = ledger.get(series) or Entry(0, sampler.cost(series.term), {})
                if samples > entry.requested:
                    asked[series] = entry._replace(requested=samples)
            ledger = self.state.ledgers[lane.name] = asked
        short = {s: entry for s, entry in ledger.items() if entry.samples < entry.requested}
        self._replanned[lane.name] = lane
        self._awaited[lane.name] = len(short)
        self._queue.extend(self._cutter(lane, sampler, *one) for one in short.items())
        if not short:
            self._open.remove(lane.name)

    def _cutter(self, lane: Lane, sampler: Sampler, series: Series, entry: Entry) -> _Cutter:
        """A piece is a stretch of whole batches, so that the driver handles few objects."""
        start, size = entry.samples, sampler.batch_size(series.term)
        self.backlog += (entry.requested - start) / size

        def cut(weight: float) -> Piece | None:
            nonlocal start
            if not (left := entry.requested - start):
                return None
            samples = min(left, size * max(1, math.ceil(min(weight, left))))
            stretch = Batch(lane.seed, lane.stream, series, start, samples)
            start += samples
            self.backlog -= samples / size
            record = functools.partial(self._merge, lane, sampler, stretch)
            return Piece(
                SampleStretch(sampler, stretch, size), record, samples / size + _LEAST_WEIGHT
            )

        return cut

    def _merge(self, lane: Lane, sampler: Sampler, stretch: Batch, tallies: list[Tally]) -> None:
        """Rounding depends on the order of merging, so a batch waits for those before it."""
        ledger, series = self.state.ledger(lane.name), stretch.series
        entry = ledger[series]
        if self._witnessed and stretch.start == 0:
            keep_witness(self.state, lane.name, series, tallies[0])
        self.spent += stretch.samples * entry.sample_cost
        self.held += len(tallies)
        self._early[lane.name, series, stretch.start] = tallies
        while following := self._early.pop((lane.name, series, entry.samples), None):
            entry = functools.reduce(Entry.plus, following, entry)
            self.held -= len(following)
        self.state.ledgers[lane.name] = {**ledger, series: entry}
        if entry.samples == entry.requested:
            self._awaited[lane.name] -= 1
            if not self._awaited[lane.name]:
                self._advance(lane, sampler)

    def _fit(self, name: str) -> None:
        """Queue the fit's next round, or start its lanes if there is none."""
        fitting, fitted = self._fitting[name][0][1].fitting, self.state.fits.get(name, {})
        if not (tasks := fitting.tasks(fitted)):
            for lane, waiting in self._fitting.pop(name):
                self._advance(lane, waiting.sampler(fitted))
            return

        def absorb(results: list[Arrays]) -> None:
            self.state.fits[name] = fitting.absorb(fitted, results)
            self._fit(name)

        self.gather(tasks, absorb)
