"""The process in which a solver's function is called. It answers one request at a time."""

import contextlib
import gc
import importlib
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions.digest import digest
from mlmc_dist.core.functions.records import Changes, Record, snapshot
from mlmc_dist.core.libraries import is_library
from mlmc_dist.samplers.evaluation import Failure, Outputs, raised, read_outputs


def call(function: Callable[..., Any], level: int, inputs: Doubles) -> Outputs:
    try:
        returned = function(level, inputs)
    except (Exception, SystemExit) as error:
        raise Failure(raised(error)) from error
    return read_outputs(returned)


class _Host:
    def __init__(self) -> None:
        self._functions: dict[str, Callable[..., Any]] = {}
        self._records: dict[Record, bytes] = {}
        self._modules = set(sys.modules)

    def load(self, owner: str, pickled: bytes, expected: str, records: Sequence[Record]) -> str:
        """What is wrong, if anything. `expected` is the digest of one that is imported."""
        importlib.invalidate_caches()
        try:
            function = self._functions[owner] = pickle.loads(pickled)
        except (Exception, SystemExit) as error:
            return repr(error)
        if expected and digest(function) != expected:
            return "a module of yours, or a value in it, is not the same when imported afresh"
        self._records = snapshot(records) | self._records
        return ""

    def evaluate(self, owner: str, level: int, inputs: list[float]) -> Outputs | Exception:
        try:
            return call(self._functions[owner], level, np.array(inputs))
        except (Failure, SamplingError) as error:
            return error

    def unload(self) -> tuple[Changes, bool]:
        """What the functions have recorded, and whether the process is fit for another run.

        The user's modules go, since they or their data may be edited before that. Libraries stay.
        """
        changes = {key: (self._records[key], now) for key, now in snapshot(self._records).items()}
        new = [name for name in sys.modules.keys() - self._modules if not is_library(name)]
        files = {x: str(file) for x in new if (file := getattr(sys.modules[x], "__file__", None))}
        self._functions, self._records = {}, {}
        for name in new:
            if name in files or any(inner.startswith(f"{name}.") for inner in files):
                del sys.modules[name]
        self._modules = set(sys.modules)
        if files:
            gc.collect()  # which closes what they have opened
        return changes, all(x.endswith(".py") for x in files.values()) and not _has_children()


def _has_children() -> bool:
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return False
    return True


def _serve(connection: Connection) -> None:
    host = _Host()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            verb, *arguments = connection.recv()
            answer = getattr(host, verb)(*arguments)
            sys.stdout.flush()
            connection.send(answer)


if __name__ == "__main__":
    os.set_inheritable(descriptor := int(sys.argv[1]), False)
    _serve(Connection(descriptor))
