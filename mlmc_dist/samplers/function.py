"""A solver that is a Python function: in a run, each thread calls it in a process of its own.

Only a process can crash without harm, or be ended at a time-out. It lasts from call to call, and
so keeps its caches. `function_process` is the other end.
"""

import atexit
import contextlib
import logging
import math
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
import types
from collections.abc import Callable, Collection
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions.digest import digest
from mlmc_dist.core.functions.records import add_records, records_of
from mlmc_dist.core.libraries import is_library
from mlmc_dist.core.pickling import dumps, objects_in
from mlmc_dist.core.scipy_state import stable_options
from mlmc_dist.samplers import function_process
from mlmc_dist.samplers.children import GLANCE_SECONDS, Child, Owner, dismiss
from mlmc_dist.samplers.evaluation import Failure, Outputs, timed_out
from mlmc_dist.samplers.function_process import call

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_STDERR = 2
_SPARE_SECONDS = 30.0  # for which a process waits for another run, which then need not start one
_UNLOADING_SECONDS = 10.0

_IMMOVABLE: dict[str, threading.Lock] = {}
"""By owner, for each function that no other process can load as it is here."""


class _Unloadable(SamplingError):
    pass


@dataclass(frozen=True)
class Called:
    function: Callable[..., Any]
    timeout: float | None
    owner: Owner

    def __call__(self, level: int, inputs: Doubles) -> Outputs:
        if self.timeout is None and not self.owner.is_running:
            return call(self.function, level, inputs.copy())
        if self.owner.name not in _IMMOVABLE:
            try:
                return self._call_apart(level, inputs)
            except _Unloadable as error:
                if self.timeout is not None:
                    raise SamplingError(f"{error} Mend that, or remove model.timeout.") from None
                if _IMMOVABLE.setdefault(self.owner.name, lock := threading.Lock()) is lock:
                    logging.getLogger(__name__).warning(
                        "%s So it is called on one thread at a time, and a crash in it ends its "
                        "worker, or this program.",
                        error,
                    )
        with _IMMOVABLE[self.owner.name]:
            return call(self.function, level, inputs.copy())

    def _call_apart(self, level: int, inputs: Doubles) -> Outputs:
        try:
            process = self._loaded()
            process.send("evaluate", self.owner.name, level, inputs.tolist())
            outcome = process.receive(self.timeout)
        except Failure:
            self.owner.check()
            raise
        _IDLE.put(process)
        if isinstance(outcome, Exception):
            raise outcome
        return dict(outcome)

    def _loaded(self) -> "_Subprocess":
        if idle := _IDLE.take(self.owner):
            with contextlib.suppress(_Unloadable, Failure):  # for which its past may be to blame
                return idle.load(self.owner, self.function)
        return _Subprocess(self.owner).load(self.owner, self.function)


def release(owners: Collection[str], for_good: bool) -> None:
    """End the programs of a run, but for the processes that may serve the next."""
    used = _IDLE.remove(lambda one: not one.owners.isdisjoint(owners))
    for process in used:
        process.send("unload")
    for process in used:
        with contextlib.suppress(Failure):
            records, is_clean = process.receive(_UNLOADING_SECONDS)
            add_records(records)
            if is_clean and not for_good:
                process.owners, process.child.owner = set(), ""
                _IDLE.put(process)
            else:
                process.close()
    _IDLE.end_spares_after(_SPARE_SECONDS if used and not for_good else 0)
    dismiss(owners, for_good)


class _Subprocess:
    def __init__(self, owner: Owner) -> None:
        self.owners: set[str] = set()
        """Those whose functions it holds, such as the points of a grid. A spare has none."""
        self._surroundings = _surroundings()
        ours, theirs = socket.socketpair()
        self._connection = Connection(ours.detach())
        with theirs:
            self.child = Child(
                owner,
                [sys.executable, "-P", "-m", function_process.__name__, str(theirs.fileno())],
                environment={
                    **_ONE_THREAD,
                    "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                },
                stdin=subprocess.DEVNULL,
                stdout=_STDERR,  # standard output is for the run's result
                pass_fds=[theirs.fileno()],
            )

    def suits(self, owner: Owner) -> bool:
        is_current = owner.name in self.owners or self._surroundings == _surroundings()
        return is_current and self.child.process.poll() is None

    def load(self, owner: Owner, function: Callable[..., Any]) -> "_Subprocess":
        """Its imports do not count towards a time-out."""
        self.child.serve(owner)
        if owner.name not in self.owners:
            is_imported = _imports_own_code(function)
            checks = (digest(function), records_of(function)) if is_imported else ("", [])
            self.send("load", owner.name, dumps(function), *checks)
            if trouble := self.receive(None):
                self.close()
                raise _Unloadable(
                    f"Your function cannot be loaded in a process of its own: {trouble}."
                )
            self.owners.add(owner.name)
        return self

    def send(self, *request: Any) -> None:
        with contextlib.suppress(ConnectionError):  # `receive` will say why
            self._connection.send_bytes(pickle.dumps(request))

    def receive(self, timeout: float | None) -> Any:
        deadline = time.monotonic() + (timeout or math.inf)
        try:
            while (left := deadline - time.monotonic()) > 0:
                has_ended = self.child.process.poll() is not None
                if self._connection.poll(min(left, GLANCE_SECONDS)):
                    return self._connection.recv()
                if has_ended:  # and a fork of it keeps the connection open
                    raise EOFError
        except (EOFError, ConnectionError):
            self.close()
            raise Failure(f"its process {self.child.outcome()}") from None
        self.close()
        raise Failure(timed_out(timeout))

    def close(self) -> None:
        self.child.end(thoroughly=bool(self.owners))
        self._connection.close()


class _Idle:
    """The processes that no thread is using. With the others, there is at most one a thread."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._processes: list[_Subprocess] = []
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None

    def put(self, process: _Subprocess) -> None:
        with self._lock:
            self._processes.append(process)

    def take(self, owner: Owner) -> _Subprocess | None:
        with self._lock:
            self._processes.sort(key=lambda one: owner.name in one.owners)
            process = self._processes.pop() if self._processes else None
        if process and not process.suits(owner):
            process.close()
            return None
        return process

    def remove(self, is_chosen: Callable[[_Subprocess], bool]) -> list[_Subprocess]:
        with self._lock:
            chosen = list(filter(is_chosen, self._processes))
            self._processes = [one for one in self._processes if one not in chosen]
        return chosen

    def end_spares_after(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        if seconds:
            timer = self._timer = threading.Timer(seconds, self.end_spares_after, [0])
            timer.daemon = True
            timer.start()
        elif spares := self.remove(lambda one: not one.owners):
            for process in spares:
                process.close()
            dismiss((), for_good=False)


_IDLE = _Idle()
atexit.register(_IDLE.end_spares_after, 0)
os.register_at_fork(after_in_child=_IDLE.forget)


def _surroundings() -> tuple[Any, ...]:
    """What a process takes from this one, and keeps."""
    return os.getcwd(), dict(os.environb), list(sys.path), stable_options()


def _imports_own_code(function: Callable[..., Any]) -> bool:
    """Whether it uses a module of the user's, which another process imports afresh."""
    homes = {
        one.__name__ if isinstance(one, types.ModuleType) else str(getattr(one, "__module__", ""))
        for one in objects_in(function)
    }
    return any(not is_library(x) for x in homes - {"__main__"} if x in sys.modules)
