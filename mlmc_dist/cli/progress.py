"""Progress on stderr: a bar on a terminal, and a plain line now and then anywhere else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from mlmc_dist.job.progress import Clock
from mlmc_dist.runtime.driver import Progress

_LINE_SECONDS = (2.0, 60.0)  # the least and the most between plain lines


@contextlib.contextmanager
def progress_display(by_level: bool = False) -> Iterator[Callable[[Progress], None]]:
    if not sys.stderr.isatty():
        yield _announcing(_Lines(Clock(by_level)))
        return
    from rich import console, progress

    columns = (
        progress.BarColumn(bar_width=30),
        progress.TextColumn("{task.description}", markup=False),
    )
    terminal, clock = console.Console(stderr=True), Clock(by_level)
    with progress.Progress(*columns, console=terminal, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)

        def update(now: Progress) -> None:
            total = now.expected_cost or None
            bar.update(task, description=clock.describe(now), completed=now.cost, total=total)

        yield _announcing(update)


def _announcing(display: Callable[[Progress], None]) -> Callable[[Progress], None]:
    """Also print the dashboard's link, once."""
    announced = {""}

    def show(now: Progress) -> None:
        if now.dashboard not in announced:
            announced.add(now.dashboard)
            print(f"Dashboard: {now.dashboard}", file=sys.stderr, flush=True)
        display(now)

    return show


class _Lines:
    """Lines come less often as a run goes on, so that a long one leaves a short log."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._start = self._last = time.monotonic()

    def __call__(self, now: Progress) -> None:
        text, moment = self._clock.describe(now), time.monotonic()
        least, most = _LINE_SECONDS
        if moment - self._last > min(max((moment - self._start) / 5, least), most):
            print(text, file=sys.stderr, flush=True)
            self._last = moment
