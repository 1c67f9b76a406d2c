"""The driver: submit what the estimators ask for, merge what comes back, save, and repeat."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime.agenda import Agenda, LevelProgress
from mlmc_dist.runtime.clusters import Cluster
from mlmc_dist.runtime.dispatcher import Dispatcher, Opening

_TEND_SECONDS = 1.0
_TICK_SECONDS = 0.2
_STARTING_SECONDS = 3.0  # in which workers are joining
_SAVE_SECONDS = (1.0, 4.0)  # the least and the most between checkpoints
_SAVE_SHARE = 0.01  # of the time, within those bounds


class Progress(NamedTuple):
    """Costs are in fine time steps."""

    cost: float
    expected_cost: float
    note: str
    """What the run is doing or waiting for, other than sampling."""
    dashboard: str = ""
    """The link to Dask's dashboard, once there is one."""
    levels: tuple[LevelProgress, ...] = ()


def drive(
    agenda: Agenda,
    cluster: Cluster,
    save: Callable[[RunState], None],
    report: Callable[[Progress], None],
    functions: Collection[Callable[..., Any]] = (),
    opening: Sequence[Opening] = (),
) -> None:
    """Run the agenda to its end. However this returns, the state is fit to be saved.

    `functions` are those of the user's that the tasks call. Every task begins with `opening`.
    """
    dispatcher = Dispatcher(agenda.backlog, cluster, functions, opening)
    began = tended = time.monotonic()
    dispatcher.watch(capacity := cluster.tend())
    with ThreadPoolExecutor(1, "mlmc-checkpoint") as background, contextlib.closing(dispatcher):
        saver, reported, noted = _Saver(save, background), -math.inf, ""
        while not agenda.is_done:
            dispatcher.fill()
            note = capacity.note or dispatcher.note or ("fitting" if agenda.is_fitting else "")
            if note != noted or time.monotonic() - reported > _TICK_SECONDS:
                costs = agenda.spent, agenda.forecast()
                report(Progress(*costs, note, capacity.dashboard, agenda.levels()))
                reported, noted = time.monotonic(), note
            dispatcher.collect(_TICK_SECONDS)
            saver.offer(agenda.state)
            is_starting = time.monotonic() - began < _STARTING_SECONDS or not capacity.slots
            if time.monotonic() - tended > (_TICK_SECONDS if is_starting else _TEND_SECONDS):
                capacity, tended = cluster.tend(), time.monotonic()
                dispatcher.watch(capacity)
    report(Progress(agenda.spent, agenda.spent, "", capacity.dashboard, agenda.levels()))


class _Saver:
    """Checkpoints by the clock, on another thread, and only when something has changed."""

    def __init__(self, save: Callable[[RunState], None], background: ThreadPoolExecutor) -> None:
        self._save = save
        self._background = background
        self._saving: Future[None] | None = None
        self._saved = RunState()
        self._due = time.monotonic() + _SAVE_SECONDS[0]

    def offer(self, state: RunState) -> None:
        if self._saving is not None and self._saving.done():
            self._saving.result()
            self._saving = None
        if self._saving is None and time.monotonic() > self._due and state.differs(self._saved):
            self._saved = state.snapshot()
            self._saving = self._background.submit(self._timed, self._saved)

    def _timed(self, state: RunState) -> None:
        start = time.monotonic()
        self._save(state)
        end, (least, most) = time.monotonic(), _SAVE_SECONDS
        self._due = end + min(max((end - start) / _SAVE_SHARE, least), most)
