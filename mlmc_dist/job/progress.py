"""A run's progress in words, and as a bar in a notebook's cell."""

import contextlib
import html
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from mlmc_dist.runtime.driver import Progress

_WINDOW_SECONDS = 20.0  # over which the speed is measured
_WINDOW_SHARE = 0.5  # of the run so far, if that is longer: expensive results come minutes apart
_SETTLED_SECONDS = 10.0  # of results. Until then, compiling and small pilots may set the speed,
_FORESIGHT = 10  # so it is trusted for only so many times as long as it was measured
_MOST_MARKS = 2000
_LONG_SECONDS = 30.0  # of a run that should have had a store
_QUIET_SECONDS = 1.0  # a run that is shorter shows no bar


class Clock:
    def __init__(self, by_level: bool = False) -> None:
        """`by_level` is for expensive samples, which are few enough to count."""
        self._by_level = by_level
        self._start = time.monotonic()
        self._history: deque[tuple[float, float]] = deque()
        self._first_cost: float | None = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def left(self, now: Progress) -> float | None:
        """The seconds that the rest should take, once that can be told."""
        moment, history = time.monotonic(), self._history
        if history and now.cost < history[-1][1]:
            history.clear()
        if self._first_cost is None:
            self._first_cost = now.cost
        if now.cost == self._first_cost:  # starting up says nothing of the speed
            return None
        if not history or moment - history[-1][0] > self.elapsed / _MOST_MARKS:
            history.append((moment, now.cost))
        window = max(_WINDOW_SECONDS, _WINDOW_SHARE * self.elapsed if self._by_level else 0)
        while len(history) > 1 and moment - history[1][0] > window and history[1][1] < now.cost:
            history.popleft()
        then, cost_then = history[0]
        if now.cost <= cost_then or (seen := moment - then) <= 1:
            return None
        left = min((now.expected_cost - now.cost) * seen / (now.cost - cost_then), 1e10)
        return left if left <= _FORESIGHT * seen or seen >= _SETTLED_SECONDS else None

    def describe(self, now: Progress) -> str:
        parts = []
        if now.expected_cost:
            whole = f"a cost of {now.expected_cost:.3g}"
            whole = whole if self._by_level else f"{now.expected_cost:.3g} steps"
            parts.append(f"{now.cost / now.expected_cost:4.0%} of {whole}")
        if (left := self.left(now)) is not None:
            parts.append(f"{timedelta(seconds=round(left))} remaining")
        if self._by_level and now.levels:
            counts = (f"{one.level}: {one.done:,}/{one.requested:,}" for one in now.levels)
            parts.append(f"samples by level {'  '.join(counts)}")
        return ", ".join([*parts, now.note] if now.note else parts)


class StoreReminder:
    """Passes progress on, and says once that a run with no store has turned out to be long."""

    def __init__(self, report: Callable[[Progress], None] | None, remedy: str) -> None:
        self._report, self._remedy = report, remedy
        self._clock = Clock()
        self.is_long = False

    def __call__(self, now: Progress) -> None:
        elapsed, left = self._clock.elapsed, self._clock.left(now) or 0
        looks_long = elapsed > _LONG_SECONDS / 3 and elapsed + left > 2 * _LONG_SECONDS
        if not self.is_long and (elapsed > _LONG_SECONDS or looks_long):
            self.is_long = True
            print(
                "note: This run is long and has no store, so a crash or a kill would lose all "
                f"its work. {self._remedy}",
                file=sys.stderr,
                flush=True,
            )
        if self._report:
            self._report(now)


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def cell_display(by_level: bool = False) -> Iterator[Callable[[Progress], None]]:
    """One output that is updated in place, and blanked at the end. It needs no widgets."""
    clock, start = Clock(by_level), time.monotonic()
    output: Any = None

    def update(now: Progress) -> None:
        nonlocal output
        bar = _bar(now, clock.describe(now))
        if output is not None:
            output.update(bar, raw=True)
        elif time.monotonic() - start > _QUIET_SECONDS:
            output = sys.modules["IPython"].display.display(bar, raw=True, display_id=True)

    try:
        yield update
    finally:
        if output is not None:
            output.update({"text/plain": ""}, raw=True)


def _bar(now: Progress, text: str) -> dict[str, str]:
    share = now.cost / now.expected_cost if now.expected_cost else 0
    parts = [f'<progress value="{share:.4g}"></progress>', html.escape(text)]
    if now.dashboard:
        parts.append(f'<a href="{html.escape(now.dashboard)}" target="_blank">dashboard</a>')
    return {"text/plain": text, "text/html": " ".join(parts)}
