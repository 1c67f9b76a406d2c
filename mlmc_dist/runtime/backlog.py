"""The batches that have been asked for and are in no task yet, in the order in which to start them.

The clock decides here which batches share a task. It never decides what a batch returns.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mlmc_dist.core.tree import Merge, Node, graft

_LONG_BATCH = 1.0  # seconds, from which a batch goes before the earlier rounds of other lanes

_Heap = list[tuple[tuple[float, ...], int]]


@dataclass(frozen=True, eq=False)
class Request:
    """One round of a series. A fit or a check has functions in place of a sampler and batches."""

    name: str
    """With which the keys of its tasks start."""
    sampler: Any
    compute: Callable[[Any, int], Any]
    """A batch's result, from the sampler and the batch's number."""
    merge: Merge
    record: Callable[[Sequence[Node]], None]
    """Takes any of the results, in any order."""
    kind: Hashable
    """Batches of one kind take about as long as each other, for their weight."""
    weigh: Callable[[range], float] = len
    cost: float = math.inf
    """Of a full batch, if it is counted."""
    round: int = 0


class Piece(NamedTuple):
    """A range of a request's batches."""

    request: Request
    batches: range
    losses: int = 0
    """How many workers in a row were lost with it."""

    @property
    def weight(self) -> float:
        return self.request.weigh(self.batches)

    def work(self) -> list[Node]:
        """Its results, computed here and now."""
        request, nodes = self.request, dict[int, Node]()
        for number in self.batches:
            graft(nodes, Node(number, 1, request.compute(request.sampler, number)), request.merge)
        return list(nodes.values())

    def record(self, nodes: Sequence[Node]) -> None:
        self.request.record(nodes)


class Backlog:
    """The costliest batches go first, so that a round does not end on one.

    Short ones go round by round, or a lane's small pilot would wait for other lanes' main work.
    """

    def __init__(self) -> None:
        self._pieces: dict[int, Piece] = {}  # by their place among equals
        self._order: _Heap = []  # which may still hold places that have been taken
        self._of_kind = defaultdict[Hashable, _Heap](list)
        self._arrivals = itertools.count(1)
        self._timings: dict[Hashable, tuple[float, float]] = {}
        self._weights = defaultdict[Hashable, float](float)
        self._seconds = 0.0

    def __bool__(self) -> bool:
        return bool(self._pieces)

    @property
    def seconds(self) -> float:
        """That it would take one thread, leaving out the kinds that have not been timed."""
        return max(self._seconds, 0.0)

    @property
    def head(self) -> Piece:
        while (place := self._order[0][1]) not in self._pieces:
            heapq.heappop(self._order)
        return self._pieces[place]

    def add(self, piece: Piece) -> None:
        self._push(piece, next(self._arrivals))

    def put_back(self, piece: Piece) -> None:
        """Before its equals, since the results on both sides of it are held until it is done."""
        self._push(piece, -next(self._arrivals))

    def take(self, seconds: float) -> list[Piece]:
        """The next batches, for about this long. A kind that has not been timed goes singly.

        They are of one term and one sampler, but perhaps of many lanes, as those of a sweep are.
        """
        first, taken = self.head.request, list[Piece]()
        alike = self._of_kind[first.kind]
        while (
            alike and (head := self._pieces[place := alike[0][1]]).request.sampler is first.sampler
        ):
            expected, whole = self.expected(head), len(head.batches)
            count = round(whole * min(1, seconds / expected)) if expected else 0
            if taken and count < 1:
                break
            taken.append(piece := head._replace(batches=head.batches[: max(1, count)]))
            self._count(first.kind, -piece.weight)
            seconds -= self.expected(piece)
            if rest := head.batches[len(piece.batches) :]:
                self._pieces[place] = head._replace(batches=rest)
                break
            del self._pieces[heapq.heappop(alike)[1]]
        return taken

    def expected(self, piece: Piece) -> float:
        """Its seconds, or 0 if its kind has not been timed."""
        return self._pace(piece.request.kind) * piece.weight

    def learn(self, pieces: Sequence[Piece], seconds: float) -> None:
        """The earlier timings of their kind count half as much from now on."""
        kind, done = pieces[0].request.kind, sum(piece.weight for piece in pieces)
        before, (spent, weight) = self._pace(kind), self._timings.get(kind, (0.0, 0.0))
        self._timings[kind] = spent / 2 + max(seconds, 1e-6), weight / 2 + done
        self._seconds += self._weights[kind] * (self._pace(kind) - before)

    def _pace(self, kind: Hashable) -> float:
        spent, weight = self._timings.get(kind, (0.0, 1.0))
        return spent / weight

    def _push(self, piece: Piece, place: int) -> None:
        request, first = piece.request, piece._replace(batches=piece.batches[:1])
        seconds = self.expected(first)
        urgency = seconds if seconds >= _LONG_BATCH else 0
        rank = -urgency, request.round, -request.cost * first.weight
        self._pieces[place] = piece
        heapq.heappush(self._order, (rank, place))
        heapq.heappush(self._of_kind[request.kind], (rank, place))
        self._count(request.kind, piece.weight)

    def _count(self, kind: Hashable, weight: float) -> None:
        self._weights[kind] += weight
        self._seconds += weight * self._pace(kind)
