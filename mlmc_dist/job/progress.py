"""A run's progress in words, and as a bar in a notebook's cell."""

import contextlib
import html
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from mlmc_dist.runtime.loop import Progress

_WINDOW_SECONDS = 20.0  # over which the speed is measured
_QUIET_SECONDS = 1.0  # a run that is shorter shows no bar


class Clock:
    def __init__(self) -> None:
        self._history: deque[tuple[float, float]] = deque()

    def describe(self, now: Progress) -> str:
        moment = time.monotonic()
        self._history.append((moment, now.cost))
        while moment - self._history[0][0] > _WINDOW_SECONDS:
            self._history.popleft()
        then, cost_then = self._history[0]
        parts = []
        if now.expected_cost:
            parts.append(f"{now.cost / now.expected_cost:4.0%} of {now.expected_cost:.3g} steps")
        if now.cost > cost_then and moment - then > 1:
            left = (now.expected_cost - now.cost) * (moment - then) / (now.cost - cost_then)
            parts.append(f"{timedelta(seconds=round(min(left, 1e10)))} remaining")
        return ", ".join([*parts, now.note] if now.note else parts)


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def cell_display() -> Iterator[Callable[[Progress], None]]:
    """One output that is updated in place, and blanked at the end. It needs no widgets."""
    clock, start = Clock(), time.monotonic()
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
