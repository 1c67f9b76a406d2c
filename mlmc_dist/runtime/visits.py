"""The task that the driver sends to a worker, and the shifts that this process keeps for it."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from distributed import get_worker

from mlmc_dist.runtime.crew import Place, work_for
from mlmc_dist.runtime.parcels import unpack
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.shift import LOST, Report, Shift, Timing

_FORGOTTEN = 3600.0  # seconds without a visit, after which a shift's driver is taken to be dead

_SHIFTS: dict[str, Shift] = {}
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Visit:
    shift: str
    number: int
    worker: str
    threads: int
    opening: Sequence[Callable[[], Any]]
    """To run before any piece."""
    pieces: Mapping[int, Work]
    timing: Timing
    is_last: bool = False
    """The run has failed, and wants only the units that have begun."""
    is_packed: bool = False
    """Its pieces have parcels in place of what they share."""

    def __call__(self) -> tuple[list[Any], Report]:
        work_for(Place(_name(), self.threads))
        opened = [step() for step in self.opening]
        shift = _shift(self.shift, self.worker)
        if self.is_last:
            shift.stop()
        pieces = unpack(self.pieces, shift.kept) if self.is_packed else self.pieces
        return opened, LOST if pieces is None else shift.visit(self.number, pieces, self.timing)


def dismiss(run: str) -> None:
    """End the shifts whose names begin with the run's."""
    with _LOCK:
        for name in [name for name in _SHIFTS if name.startswith(run)]:
            _SHIFTS.pop(name).dismiss()


def _shift(name: str, worker: str) -> Shift:
    with _LOCK:
        if name not in _SHIFTS:
            for old in [k for k, x in _SHIFTS.items() if time.monotonic() - x.left_at > _FORGOTTEN]:
                del _SHIFTS[old]
            _SHIFTS[name] = Shift(worker)
        return _SHIFTS[name]


def _name() -> str:
    try:
        return str(get_worker().name)
    except ValueError:
        return "driver"
