"""The pieces that no worker has yet, in the order in which to start them, and how long they take.

The clock decides here which unit runs where and when. It never decides what a unit returns.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Hashable

from mlmc_dist.runtime.pieces import Piece

_UNKNOWN = 60.0  # seconds of a unit like none that has ended, so that it gets a thread to itself
_DEAR = 1.0  # seconds, from which a unit goes before the earlier rounds of other lanes
_MEMORY = 0.5  # the weight of the earlier timings of a kind, beside the latest


class Pace:
    """Each kind's seconds by its own timings, or else by its counted cost."""

    def __init__(self) -> None:
        self._timings: dict[Hashable, tuple[float, float]] = {}

    @property
    def is_known(self) -> bool:
        return bool(self._timings)

    def learn(self, piece: Piece, units: int, seconds: float) -> None:
        self._add(piece.request.kind, seconds, units * piece.weight)
        if cost := piece.request.cost:
            self._add(None, seconds, units * piece.weight * cost)

    def measured(self, kind: Hashable, cost: float) -> float | None:
        """For a weight of 1."""
        if own := self._timings.get(kind):
            return own[0] / own[1]
        overall = self._timings.get(None)
        return cost * overall[0] / overall[1] if overall and cost else None

    def seconds(self, piece: Piece, unknown: float = _UNKNOWN) -> float:
        """Of each of its units."""
        measured = self.measured(piece.request.kind, piece.request.cost)
        return unknown if measured is None else max(measured * piece.weight, 1e-6)

    def _add(self, kind: Hashable, seconds: float, amount: float) -> None:
        before = self._timings.get(kind, (0.0, 0.0))
        self._timings[kind] = _MEMORY * before[0] + seconds, _MEMORY * before[1] + amount


class Backlog:
    """Dear units go first, the dearest at their head, so that a round does not end on one.

    The others go round by round, or a lane's small pilot would wait for other lanes' main work.
    """

    def __init__(self) -> None:
        self.pace = Pace()
        self.units = 0
        self._heap: list[tuple[tuple[float, ...], int, Piece]] = []
        self._arrivals = itertools.count()
        self._units_by_kind = Counter[tuple[Hashable, float, float]]()

    def add(self, piece: Piece) -> None:
        self._push(piece, next(self._arrivals))

    def put_back(self, piece: Piece) -> None:
        """Before its equals, since the results on both sides of it are held until it is done."""
        self._push(piece, -next(self._arrivals))

    def seconds(self) -> float:
        return sum(
            units
            * (_UNKNOWN if (each := self.pace.measured(kind, cost)) is None else each * weight)
            for (kind, cost, weight), units in self._units_by_kind.items()
        )

    def take_units(self, units: int, longest: float = math.inf) -> list[Piece]:
        """None from the first unit on that is expected to take over `longest`."""
        pieces = []
        while self._heap and units > 0 and self.pace.seconds(self._heap[0][2]) <= longest:
            pieces.append(self._cut(units))
            units -= len(pieces[-1].units)
        return pieces

    def take_seconds(self, seconds: float, longest: float = math.inf) -> list[Piece]:
        """Likewise, as many units as should take about this long in all."""
        pieces = []
        while self._heap and (each := self.pace.seconds(self._heap[0][2])) <= longest:
            if not (units := round(min(max(seconds, 0) / each, self.units))):
                break
            pieces.append(self._cut(units))
            seconds -= each * len(pieces[-1].units)
        return pieces

    def take_cheapest(self) -> Piece:
        """One unit, by which to learn the pace of the others."""
        last = max(self._heap)
        self._heap.remove(last)
        self._heap.insert(0, last)  # where `_cut` looks
        piece = self._cut(1)
        heapq.heapify(self._heap)
        return piece

    def _push(self, piece: Piece, place: int) -> None:
        seconds, request = self.pace.seconds(piece, unknown=0), piece.request
        dearness = seconds if seconds >= _DEAR else 0
        rank = -dearness, request.round, -(piece.weight * request.cost or math.inf)
        heapq.heappush(self._heap, (rank, place, piece))
        self._count(piece, len(piece.units))

    def _cut(self, units: int) -> Piece:
        rank, arrival, head = self._heap[0]
        if rest := head.units[units:]:
            self._heap[0] = rank, arrival, head._replace(units=rest)
        else:
            heapq.heappop(self._heap)
        piece = head._replace(units=head.units[:units])
        self._count(piece, -len(piece.units))
        return piece

    def _count(self, piece: Piece, units: int) -> None:
        key = piece.request.kind, piece.request.cost, piece.weight
        self.units += units
        self._units_by_kind[key] += units
        if not self._units_by_kind[key]:
            del self._units_by_kind[key]
