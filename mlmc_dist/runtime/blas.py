"""BLAS on one thread during a run, as on workers, since a threaded one may round differently.

OpenBLAS has one limit for the process, which only the thread that set it may lift. MKL and OpenMP
have one for each thread.
"""

import contextlib
import functools
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController

from mlmc_dist.runtime.process_wide import Shared


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    with _FOR_THE_PROCESS, _limit():
        yield


def limit_this_thread() -> None:
    """For good, if a run in this process wants it."""
    if _FOR_THE_PROCESS.is_held:
        _limit()


def _limit() -> Any:
    return _libraries(len(sys.modules)).limit(limits=1)


@functools.lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes as long as a small job, and only an import brings new ones."""
    return ThreadpoolController()


@contextlib.contextmanager
def _limited_by_another_thread() -> Iterator[None]:
    """The run that began first may not be the last to end."""
    with ThreadPoolExecutor(1, "mlmc-blas") as owner:
        limit = owner.submit(_limit).result()
        try:
            yield
        finally:
            owner.submit(limit.restore_original_limits).result()


_FOR_THE_PROCESS = Shared(_limited_by_another_thread)
