"""Settings of the whole process, for runs on several threads that begin and end in any order.

If each run restored what it had found, the last to end would leave another's settings behind.
"""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import dask.config
from distributed.utils import silence_logging_cmgr

_Layers = tuple[Mapping[str, Any], ...]

_SWITCHES = 3200  # a second, for which the threads that want the GIL may ask in all

_LOCK = threading.RLock()
_APPLIED: dict[object, tuple[_Layers, dask.config.set]] = {}


class Shared:
    """One setting, which is undone when the last run that holds it ends."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._stack = contextlib.ExitStack()
        self._holders = 0

    @property
    def is_held(self) -> bool:
        return self._holders > 0

    def __enter__(self) -> None:
        with _LOCK:
            if not self._holders:
                self._stack.enter_context(self._setting())
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            self._holders -= 1
            if not self._holders:
                self._stack.close()


class _Switching:
    """A thread that waits for the GIL wakes at each switch interval to ask for it. With hundreds
    of threads that alone fills the cores, so the interval grows with those that are inside."""

    def __init__(self) -> None:
        self._threads, self._usual = 0, 0.0

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *_: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with _LOCK:
            self._threads += change
            usual = self._usual or sys.getswitchinterval()
            if (needed := self._threads / _SWITCHES) > usual or self._usual:
                sys.setswitchinterval(max(needed, usual))
                self._usual = usual if needed > usual else 0.0


SWITCHING = _Switching()


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    with silence_logging_cmgr(logging.CRITICAL), silence_logging_cmgr(logging.CRITICAL, "bokeh"):
        yield


SILENCE = Shared(_silence)
"""Of Dask's logs."""


@contextlib.contextmanager
def configured(*layers: Mapping[str, Any]) -> Iterator[None]:
    """Dask's configuration with these nested settings on top, the last one uppermost."""
    with _LOCK:
        _apply(own := object(), layers)
    try:
        yield
    finally:
        with _LOCK:
            _withdraw(own)


def _apply(owner: object, layers: _Layers) -> None:
    merged = dask.config.merge(dask.config.config, *layers)
    keys = {dask.config.canonical_name(key, merged) for layer in layers for key in layer}
    _APPLIED[owner] = layers, dask.config.set({key: merged[key] for key in keys})


def _withdraw(owner: object) -> None:
    """Those that were applied later come off first, and then go back on."""
    last, (layers, change) = _APPLIED.popitem()
    change.__exit__(None, None, None)
    if last is not owner:
        _withdraw(owner)
        _apply(last, layers)
