"""A solver that is a Python function: in a run, each thread calls it in a process of its own.

Only a process can crash without harm, or be ended at a time-out. It lasts from call to call, and
so keeps its caches.
"""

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
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions.digest import digest
from mlmc_dist.core.libraries import is_library
from mlmc_dist.core.pickling import dumps, objects_in
from mlmc_dist.samplers.children import Child, Owner
from mlmc_dist.samplers.evaluation import Failure, Outputs, raised, read_outputs, timed_out

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_STDERR = 2
_GLANCE_SECONDS = 1.0  # between looks at a process, whose forks may keep its connection open
_IDLE: list["_Subprocess"] = []
_CHOOSING = threading.Lock()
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
            return _call(self.function, level, inputs.copy())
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
            return _call(self.function, level, inputs.copy())

    def _call_apart(self, level: int, inputs: Doubles) -> Outputs:
        process = _idle(self.owner) or _Subprocess(self.owner, self.function)
        outcome = process.ask((level, inputs), self.timeout)
        with _CHOOSING:
            _IDLE.append(process)
        if isinstance(outcome, Exception):
            raise outcome
        return dict(outcome)


def _call(function: Callable[..., Any], level: int, inputs: Doubles) -> Outputs:
    try:
        returned = function(level, inputs)
    except (Exception, SystemExit) as error:
        raise Failure(raised(error)) from error
    return read_outputs(returned)


def _idle(owner: Owner) -> "_Subprocess | None":
    """If it has none, another owner's makes room, so that there is at most one for each thread."""
    with _CHOOSING:
        _IDLE.sort(key=lambda one: one.child.owner == owner.name)
        idle = _IDLE.pop() if _IDLE else None
    if idle and (idle.child.owner != owner.name or idle.child.process.poll() is not None):
        idle.close()
        return None
    return idle


class _Subprocess:
    def __init__(self, owner: Owner, function: Callable[..., Any]) -> None:
        """Its imports do not count towards a time-out."""
        self._owner = owner
        ours, theirs = socket.socketpair()
        self._connection = Connection(ours.detach())
        with theirs:
            self.child = Child(
                owner,
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                environment={
                    **_ONE_THREAD,
                    "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                },
                stdin=subprocess.DEVNULL,
                stdout=_STDERR,  # standard output is for the run's result
                pass_fds=[theirs.fileno()],
            )
        expected = digest(function) if _imports_own_code(function) else None
        if trouble := self.ask((function, expected), None):
            self.close()
            raise _Unloadable(f"Your function cannot be loaded in a process of its own: {trouble}.")

    def ask(self, request: Any, timeout: float | None) -> Any:
        try:
            self._connection.send_bytes(dumps(request))
            deadline = time.monotonic() + (timeout or math.inf)
            while (left := deadline - time.monotonic()) > 0:
                has_ended = self.child.process.poll() is not None
                if self._connection.poll(min(left, _GLANCE_SECONDS)):
                    return self._connection.recv()
                if has_ended:
                    raise EOFError
        except (EOFError, ConnectionError):
            self.close()
            self._owner.check()
            raise Failure(f"its process {self.child.outcome()}") from None
        self.close()
        raise Failure(timed_out(timeout))

    def close(self) -> None:
        self.child.end()
        self._connection.close()


def _imports_own_code(function: Callable[..., Any]) -> bool:
    """Whether it uses a module of the user's, which another process imports afresh."""
    homes = {
        one.__name__ if isinstance(one, types.ModuleType) else str(getattr(one, "__module__", ""))
        for one in objects_in(function)
    }
    return any(not is_library(x) for x in homes - {"__main__"} if x in sys.modules)


def _serve(connection: Connection) -> None:
    try:
        function, expected = pickle.loads(connection.recv_bytes())
    except (Exception, SystemExit) as error:
        connection.send(repr(error))
        return
    if expected and digest(function) != expected:
        connection.send("a module of yours, or a value in it, is not the same when imported afresh")
        return
    connection.send(None)
    while True:
        try:
            outcome: Outputs | Exception = _call(function, *connection.recv())
        except (Failure, SamplingError) as error:
            outcome = error
        except EOFError:
            return
        sys.stdout.flush()
        connection.send(outcome)


if __name__ == "__main__":
    os.set_inheritable(descriptor := int(sys.argv[1]), False)
    _serve(Connection(descriptor))
