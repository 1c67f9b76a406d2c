"""A question from within a task to every worker of its cluster."""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

from distributed import Client, get_worker

Answer = TypeVar("Answer")

_PATIENCE = 10  # seconds


def ask_workers(question: Callable[[], Answer]) -> list[Answer]:
    """The answers of those that give one. A task that runs without a cluster gets none."""
    with contextlib.suppress(ValueError, OSError):
        worker = get_worker()
        address, security = worker.scheduler.address, worker.security
        with Client(address, set_as_default=False, security=security, timeout=_PATIENCE) as client:
            ask = functools.partial(client.run, question, on_error="ignore")
            return list(client.sync(ask, callback_timeout=_PATIENCE).values())
    return []
