"""What the driver knows of each worker: the pieces that it holds, and how much more it needs."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass, field

from mlmc_dist.core.tree import gaps
from mlmc_dist.runtime.backlog import Backlog, Pace
from mlmc_dist.runtime.clusters.base import Limit
from mlmc_dist.runtime.pieces import Piece
from mlmc_dist.runtime.work_queue import Timing

_PEAK_RATE = 150  # tasks a second, over all workers
_PEAK_BYTES = 1e8  # of reports, a second
_POLL_SECONDS = (0.8, 5.0)  # Dask's milliseconds vanish beside it, and a crash loses little
_RESERVE = 4  # polls' worth of work on a worker, so that a slow driver does not starve it
_LEAST_RESERVE = 0.05  # seconds


@dataclass
class Held:
    """A piece that a worker has been given."""

    piece: Piece
    seconds: float
    """Expected of each unit."""
    left: int
    losses: int
    """Those of the piece, until some of it is finished."""
    reported: list[range] = field(default_factory=list)

    @property
    def short_seconds(self) -> float:
        return self.seconds if self.seconds <= _POLL_SECONDS[1] else 0.0

    def unreported(self) -> list[range]:
        return gaps(self.piece.units, self.reported)


@dataclass(eq=False)
class WorkerState:
    """One worker, for as long as it keeps one work queue."""

    address: str
    threads: int
    queue: int
    identity: str | None = None
    held: dict[int, Held] = field(default_factory=dict)
    units: int = 0
    seconds: float = 0.0
    """Expected of the short units that it holds. The others keep their threads to themselves."""
    polls: int = 0
    """In flight."""
    limit: Limit = field(default_factory=Limit)
    is_taken: bool = False
    """Other programs' tasks have all its threads. It gets no work until it answers a poll."""
    able_at: float = field(default_factory=time.monotonic)
    """When it was last seen neither paused nor with its polls held up."""

    def hold(self, number: int, piece: Piece, seconds: float) -> None:
        self.held[number] = Held(piece, seconds, len(piece.units), piece.losses)
        self.units += len(piece.units)
        self.seconds += self.held[number].short_seconds * len(piece.units)

    def release(self, number: int, units: Collection[range]) -> None:
        held, count = self.held[number], sum(map(len, units))
        held.reported += units
        held.left -= count
        self.units -= count
        self.seconds -= held.short_seconds * count
        if not held.left:
            del self.held[number]

    def expected(self, pace: Pace, unknown: float) -> float:
        """The seconds of the slowest unit that it holds."""
        return max((pace.seconds(one.piece, unknown) for one in self.held.values()), default=0.0)

    def can_be_polled(self) -> bool:
        """A second poll brings work to idle threads while the first waits for a slow unit."""
        return self.polls < (2 if self.units < self.threads and not self.is_taken else 1)


def share_out(
    backlog: Backlog, workers: Collection[WorkerState], report_bytes: float, *, is_paused: bool
) -> tuple[dict[WorkerState, list[Piece]], Timing]:
    """New pieces for the workers that can be polled, and the timing of those polls.

    Each idle thread gets a unit, the dearest first. Then each worker gets a reserve of short
    units, which shrinks with the work that is left, so that all end together.
    """
    shares: dict[WorkerState, list[Piece]] = {
        worker: [] for worker in workers if worker.can_be_polled()
    }
    slots = sum(worker.threads for worker in workers)
    shortest = min(len(workers) * (1 / _PEAK_RATE + report_bytes / _PEAK_BYTES), _POLL_SECONDS[1])
    longest = min(max(2 * shortest, _POLL_SECONDS[0]), _POLL_SECONDS[1])
    if is_paused or not (backlog.units and shares):
        return shares, Timing(shortest, longest, 0.0)
    each = (backlog.seconds() + sum(worker.seconds for worker in workers)) / slots
    least = max(_LEAST_RESERVE, 2 * shortest)
    reserve = min(each, max(each / 2, least), _RESERVE * longest)

    idle = {worker: worker.threads - worker.units for worker in shares if worker.limit.longest}
    idle = {worker: threads for worker, threads in idle.items() if threads > 0}
    portion = min(1.0, backlog.units / max(1, sum(idle.values())))
    for worker, threads in sorted(idle.items(), key=lambda pair: -pair[1] / pair[0].threads):
        shares[worker] += backlog.take_units(math.ceil(portion * threads), worker.limit.longest)
        if worker.limit.probes and backlog.units and not (worker.units or backlog.pace.is_known):
            shares[worker].append(backlog.take_cheapest())
    for worker, share in shares.items():
        loads = [(held.left, held.seconds) for held in worker.held.values()]
        loads += [(len(piece.units), backlog.pace.seconds(piece)) for piece in share]
        room = reserve * worker.threads - sum(n * min(seconds, reserve) for n, seconds in loads)
        share += backlog.take_seconds(room, min(reserve, worker.limit.longest))
    wait = min(max(reserve / 2, shortest), longest)
    return shares, Timing(shortest, wait, 2 * reserve + longest / 2, renews=bool(backlog.units))
