"""The bookkeeping of a run: cut plans into batches, merge results in order, and plan again."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted, Lane
from mlmc_dist.core.ledger import Books, Entry, spent
from mlmc_dist.core.moments import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series
from mlmc_dist.runtime.tasks import SampleBatch

_LEAST_WEIGHT = 0.02  # what it takes to set up a batch, however small


class Piece(NamedTuple):
    work: Callable[[], Any]
    """Runs on a worker."""
    record: Callable[[Any], None]
    """Takes its result, here."""
    weight: float
    """Its size in full batches; infinite for one that must be a task by itself."""


class Agenda:
    """Keeps `books` up to date. At any instant they are a state that a run can resume from."""

    def __init__(self, lanes: Sequence[Lane], books: Books) -> None:
        self.books = books
        self.backlog = 0.0
        """The weight of the batches not yet taken."""
        self.spent = sum(spent(books.ledger(lane.name)) for lane in lanes)
        self._open = {lane.name for lane in lanes}
        self._forecasts: dict[str, float] = {}
        self._queue: deque[Iterator[Piece]] = deque()
        self._early: dict[tuple[str, Series, int], Tally] = {}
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
        return not self._open

    @property
    def is_fitting(self) -> bool:
        return bool(self._fitting)

    @property
    def held(self) -> int:
        """How many results are waiting for an earlier batch, and so are in no checkpoint yet."""
        return len(self._early)

    @property
    def forecast(self) -> float:
        return max(self.spent, math.fsum(self._forecasts.values()))

    def take(self, weight: float) -> list[Piece]:
        """The next pieces, up to about this weight; at least one if there is any."""
        pieces: list[Piece] = []
        while self._queue and (weight > 0 or not pieces):
            if (piece := next(self._queue[0], None)) is None:
                self._queue.popleft()
                continue
            pieces.append(piece)
            weight -= piece.weight
        return pieces

    def _advance(self, lane: Lane, sampler: Sampler) -> None:
        """Queue what the lane has asked for. If it has all that, let it ask again."""
        ledger = self.books.ledger(lane.name)
        if all(entry.samples == entry.requested for entry in ledger.values()):
            asked = dict(ledger)
            for series, samples in lane.estimator.plan(ledger).items():
                entry = ledger.get(series) or Entry(0, sampler.cost(series.term), {})
                if samples > entry.requested:
                    asked[series] = entry._replace(requested=samples)
            ledger = self.books.ledgers[lane.name] = asked
        short = {s: entry for s, entry in ledger.items() if entry.samples < entry.requested}
        requested = sum(entry.requested * entry.sample_cost for entry in ledger.values())
        forecast = lane.estimator.forecast(ledger) if short else math.nan
        self._forecasts[lane.name] = forecast if forecast > requested else requested
        self._awaited[lane.name] = len(short)
        for series, entry in short.items():
            size = sampler.batch_size(series.term)
            self.backlog += (entry.requested - entry.samples) / size
            self._queue.append(self._batches(lane, sampler, series, entry, size))
        if not short:
            self._open.remove(lane.name)

    def _batches(
        self, lane: Lane, sampler: Sampler, series: Series, entry: Entry, size: int
    ) -> Iterator[Piece]:
        for start in range(entry.samples, entry.requested, size):
            batch = Batch(lane.seed, lane.stream, series, start, min(size, entry.requested - start))
            self.backlog -= batch.samples / size
            record = functools.partial(self._merge, lane, sampler, batch)
            yield Piece(SampleBatch(sampler, batch), record, batch.samples / size + _LEAST_WEIGHT)

    def _merge(self, lane: Lane, sampler: Sampler, batch: Batch, tally: Tally) -> None:
        """Rounding depends on the order of merging, so a batch waits for those before it."""
        ledger, series = self.books.ledger(lane.name), batch.series
        entry = ledger[series]
        self.spent += batch.samples * entry.sample_cost
        self._early[lane.name, series, batch.start] = tally
        while (following := self._early.pop((lane.name, series, entry.samples), None)) is not None:
            entry = entry.plus(following)
        self.books.ledgers[lane.name] = {**ledger, series: entry}
        if entry.samples == entry.requested:
            self._awaited[lane.name] -= 1
            if not self._awaited[lane.name]:
                self._advance(lane, sampler)

    def _fit(self, name: str) -> None:
        """Queue the fit's next round, or start its lanes if there is none."""
        fitting, fitted = self._fitting[name][0][1].fitting, self.books.fits.get(name, {})
        if not (tasks := fitting.tasks(fitted)):
            for lane, waiting in self._fitting.pop(name):
                self._advance(lane, waiting.sampler(fitted))
            return
        results: dict[int, Arrays] = {}

        def record(position: int, result: Arrays) -> None:
            results[position] = result
            if len(results) == len(tasks):
                ordered = [results[k] for k in range(len(tasks))]
                self.books.fits[name] = fitting.absorb(fitted, ordered)
                self._fit(name)

        self._queue.append(
            Piece(task, functools.partial(record, k), math.inf) for k, task in enumerate(tasks)
        )
