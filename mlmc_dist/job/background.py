"""A run on a thread of its own, so that a notebook stays free."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future

import xarray as xr

from mlmc_dist.job.execution import Execution, Reporter
from mlmc_dist.job.progress import Clock
from mlmc_dist.runtime.driver import Progress


class BackgroundRun:
    """What `md.submit` returns. It is cancelled when Python exits."""

    def __init__(
        self,
        execution: Execution,
        complete: Callable[[Reporter], xr.Dataset],
        progress: Reporter | None,
        checked: Callable[[xr.Dataset], xr.Dataset],
    ) -> None:
        """`checked` warns of a result's faults, in the thread that asks for it."""
        self._execution, self._progress, self._checked = execution, progress, checked
        self._outcome = Future[xr.Dataset]()
        self._is_cancelled = False
        self._clock, self._so_far = Clock(execution.job.model.is_expensive), "starting"
        self._thread = threading.Thread(None, self._work, "mlmc-run", (complete,), daemon=True)
        self._thread.start()
        _RUNS.add(self)

    def result(self, timeout: float | None = None) -> xr.Dataset:
        """Wait for the dataset, or raise what `md.run` would have.

        After `timeout` seconds it raises a TimeoutError, and the run goes on. So it does after
        Ctrl-C. A cancelled run raises concurrent.futures.CancelledError.
        """
        return self._checked(self._outcome.result(timeout))

    def done(self) -> bool:
        """Whether it has ended: with a result, by a failure, or cancelled."""
        return self._outcome.done()

    def cancel(self) -> bool:
        """Stop the run, and wait until its store is saved. False if it had ended otherwise."""
        self._is_cancelled = True
        if threading.current_thread() is self._thread:  # called by `progress`, which cannot wait
            return True
        return isinstance(self._outcome.exception(), CancelledError)

    def partial(self) -> xr.Dataset:
        """The dataset so far, with the status "running".

        Once the run has ended, it is the result, or else has the status "unfinished".
        """
        if not self.done():
            return self._execution.dataset("running")
        if self._outcome.exception():
            return self._execution.dataset("unfinished")
        return self._outcome.result()

    def __repr__(self) -> str:
        if not self.done():
            state = f"running: {self._so_far.strip()}"
        elif isinstance(error := self._outcome.exception(), CancelledError):
            state = "cancelled"
        else:
            state = f"failed: {error}" if error else self._outcome.result().attrs["status"]
        return f"<BackgroundRun {state}>"

    def _work(self, complete: Callable[[Reporter], xr.Dataset]) -> None:
        try:
            self._outcome.set_result(complete(self._report))
        except KeyboardInterrupt as interruption:
            notes = getattr(interruption, "__notes__", [])
            self._outcome.set_exception(CancelledError(" ".join(["It was cancelled.", *notes])))
        except BaseException as error:
            self._outcome.set_exception(error)

    def _report(self, now: Progress) -> None:
        if self._is_cancelled:
            raise KeyboardInterrupt  # so that it stops and saves just as on Ctrl-C
        self._so_far = self._clock.describe(now)
        if self._progress:
            self._progress(now)


def _cancel_all() -> None:
    with contextlib.suppress(KeyboardInterrupt):
        for run in list(_RUNS):
            run.cancel()


_RUNS = weakref.WeakSet[BackgroundRun]()
os.register_at_fork(after_in_child=_RUNS.clear)
# By the time of `atexit`, thread pools take no more work, and the last checkpoint needs them.
threading._register_atexit(_cancel_all)  # type: ignore[attr-defined]
