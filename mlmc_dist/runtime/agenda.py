"""The bookkeeping of a run: turn plans into batches, merge their results, and plan again."""

import functools
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import Entry, RunState, spent
from mlmc_dist.core.reductions import merge_stats, samples_in
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series
from mlmc_dist.core.tree import Merge, Node, gaps, graft, pop_roots
from mlmc_dist.runtime.backlog import Backlog, Piece, Request
from mlmc_dist.runtime.checks.replay import keep_witness
from mlmc_dist.runtime.fits import Fits
from mlmc_dist.runtime.tasks import Cut

_SET_UP = 0.02  # what it takes to begin a batch, however small, as a share of a full one


class LevelProgress(NamedTuple):
    """The samples of the terms whose fine level this is, over all lanes."""

    level: int
    done: int
    requested: int


class Agenda:
    """Keeps `state` up to date. At any instant a run can resume from it."""

    def __init__(self, lanes: Sequence[Lane], state: RunState, *, witnessed: bool = False) -> None:
        """`witnessed` keeps the first batch of each term, for a resume to replay."""
        self.state = state
        self.backlog = Backlog()
        self._sampled = sum(spent(state.ledger(lane.name)) for lane in lanes)
        self._witnessed = witnessed
        self._gathering = 0
        self._fits = Fits(state, functools.partial(self.gather, name="fit"))
        self._open = {lane.name for lane in lanes}
        self._forecasts: dict[str, float] = {}
        self._replanned: dict[str, Lane] = {}
        self._awaited: dict[str, int] = {}
        self._sources: dict[str, Sampler | FittedByTerm] = {}
        self._rounds = Counter[str]()
        self._done, self._requested = Counter[int](), Counter[int]()
        for lane in lanes:
            for series, entry in state.ledger(lane.name).items():
                self._done[series.term.fine] += entry.finished
                self._requested[series.term.fine] += entry.requested
            if isinstance(lane.sampler, Fitted):
                self._fits.when_ready(lane.sampler, functools.partial(self._start, lane))
            else:
                self._start(lane, lane.sampler)

    @property
    def is_done(self) -> bool:
        return not (self._open or self._gathering)

    @property
    def is_fitting(self) -> bool:
        return self._fits.is_busy

    @property
    def spent(self) -> float:
        return self._sampled + self._fits.spent

    def levels(self) -> tuple[LevelProgress, ...]:
        return tuple(LevelProgress(k, self._done[k], n) for k, n in sorted(self._requested.items()))

    def forecast(self) -> float:
        """The cost that the whole run is expected to reach."""
        while self._replanned:
            name, lane = self._replanned.popitem()
            ledger = self.state.ledger(name)
            requested = sum(entry.requested * entry.mean_cost for entry in ledger.values())
            forecast = lane.estimator.forecast(ledger) if name in self._open else math.nan
            self._forecasts[name] = forecast if forecast > requested else requested
        return max(self.spent, math.fsum(self._forecasts.values()) + self._fits.cost)

    def take(self, seconds: float) -> list[Piece]:
        """For a caller that runs them itself: the next task's, or with infinite `seconds` all."""
        pieces: list[Piece] = []
        while self.backlog and (seconds == math.inf or not pieces):
            pieces += self.backlog.take(seconds)
        return pieces

    def gather(
        self,
        tasks: Sequence[Callable[[], Any]],
        then: Callable[[list[Any]], None],
        merge: Merge | None = None,
        ended: Callable[[range], None] | None = None,
        name: str = "check",
    ) -> None:
        """Queue one or more tasks. Once all have ended, `then` gets their results in order.

        With `merge` it gets just one, into which the workers have merged them. `ended` is told
        the positions of the tasks as they end.
        """
        whole, done = range(len(tasks)), 0
        nodes: dict[int, Node] = {}
        join = operator.add if merge is None else functools.partial(_merge_only, merge)

        def record(results: Sequence[Node]) -> None:
            nonlocal done
            for node in results:
                graft(nodes, node, join)
                done += node.leaves
                if ended:
                    ended(node.covered)
            if done < len(whole):
                return
            self._gathering -= 1
            then(functools.reduce(join, (root.value for root in pop_roots(nodes, whole))))

        self.backlog.add(Piece(Request(name, tasks, _call, join, record, kind=object()), whole))
        self._gathering += 1

    def _start(self, lane: Lane, source: Sampler | FittedByTerm) -> None:
        self._sources[lane.name] = source
        if isinstance(source, FittedByTerm):  # so that the fits of a stored run count as spent
            for series in self.state.ledger(lane.name):
                self._fits.when_ready(source.fitted(series.term), lambda _: None)
        self._advance(lane)

    def _advance(self, lane: Lane) -> None:
        """Queue what the lane has asked for. If it has all that, let it ask again."""
        ledger, source = self.state.ledger(lane.name), self._sources[lane.name]
        if all(entry.samples == entry.requested for entry in ledger.values()):
            asked = dict(ledger)
            for series, samples in lane.estimator.plan(ledger).items():
                entry = ledger.get(series) or Entry(0, source.cost(series.term), {})
                if samples > entry.requested:
                    asked[series] = entry._replace(requested=samples)
                    self._requested[series.term.fine] += samples - entry.requested
            ledger = self.state.ledgers[lane.name] = asked
        short = {s: entry for s, entry in ledger.items() if entry.samples < entry.requested}
        self._replanned[lane.name] = lane
        self._awaited[lane.name] = len(short)
        self._rounds[lane.name] += 1
        for series, entry in short.items():
            request = functools.partial(self._request, lane, series, entry)
            if isinstance(source, FittedByTerm):
                self._fits.when_ready(source.fitted(series.term), request)
            else:
                request(source)
        if not short:
            self._open.remove(lane.name)

    def _request(self, lane: Lane, series: Series, entry: Entry, sampler: Sampler) -> None:
        """Queue the batches that the series lacks."""
        size = sampler.batch_size(series.term)
        left = Batch(lane.seed, lane.stream, series, entry.samples, entry.requested - entry.samples)
        cut = Cut(left, size)
        if any(cut.samples(node.covered) != samples_in(node.value) for node in entry.ahead):
            entry = self._forget_ahead(lane, series, entry)
        request = Request(
            name="_".join(str(x) for x in ("level", *series.term) if x is not None),
            sampler=sampler,
            compute=cut,
            merge=merge_stats,
            record=functools.partial(self._merge, lane, cut),
            kind=(id(lane.sampler), series.term),
            weigh=lambda batches: cut.samples(batches) / size + _SET_UP * len(batches),
            cost=size * entry.sample_cost,
            round=self._rounds[lane.name],
        )
        for gap in gaps(cut.batches, (node.covered for node in entry.ahead)):
            self.backlog.add(Piece(request, gap))

    def _forget_ahead(self, lane: Lane, series: Series, entry: Entry) -> Entry:
        """Another release has cut the batches otherwise."""
        lost, cost, entry = entry.finished - entry.samples, entry.cost, entry._replace(ahead=())
        self.state.ledgers[lane.name] = {**self.state.ledger(lane.name), series: entry}
        self._done[series.term.fine] -= lost
        self._sampled -= cost - entry.cost
        return entry

    def _merge(self, lane: Lane, cut: Cut, results: Sequence[Node]) -> None:
        ledger, series = self.state.ledger(lane.name), cut.stretch.series
        entry, samples = ledger[series], sum(samples_in(node.value) for node in results)
        nodes = {node.first: node for node in entry.ahead}
        for node in results:
            graft(nodes, node, merge_stats)
        for root in pop_roots(nodes, range(entry.samples // cut.size, cut.batches.stop)):
            if self._witnessed and not entry.samples:
                keep_witness(self.state, lane.name, series, root.value)
            entry = entry.plus(root.value)
        self._sampled += sum(entry.cost_of(node.value) for node in results)
        self._done[series.term.fine] += samples
        entry = entry._replace(ahead=tuple(nodes.values()))
        self.state.ledgers[lane.name] = {**ledger, series: entry}
        if entry.samples == entry.requested:
            self._awaited[lane.name] -= 1
            if not self._awaited[lane.name]:
                self._advance(lane)


def _call(functions: Sequence[Callable[[], Any]], number: int) -> list[Any]:
    """A function in place of a batch. Lists merge by joining."""
    return [functions[number]()]


def _merge_only(merge: Merge, earlier: list[Any], later: list[Any]) -> list[Any]:
    return [merge(*earlier, *later)]
