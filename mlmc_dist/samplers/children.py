"""The programs that this process has started for solvers. None outlives it."""

import contextlib
import functools
import itertools
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mlmc_dist.core.errors import SamplingError
from mlmc_dist.samplers import guardian

GLANCE_SECONDS = 1.0
"""Between looks, in a long wait, at whether there is still a reason to wait."""


def _nobody(question: Callable[[], Any]) -> list[Any]:
    return []


@dataclass(eq=False)
class Owner:
    """Stands for one sampler of one run, in whichever process its evaluations take place."""

    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    is_running: bool = False
    """A run has taken it on, and will `dismiss` its programs at the end."""
    everywhere: Callable[[Callable[[], Any]], list[Any]] = _nobody
    """Puts a question to the workers of that run."""

    def check(self) -> None:
        """Raise a SamplingError if its run has been stopped."""
        if self.name in _RUNNING.stopped:
            raise SamplingError("The run was stopped.")

    def pause(self, until: float) -> None:
        """`until` is a time of `time.monotonic`."""
        while (left := until - time.monotonic()) > 0:
            time.sleep(min(left, GLANCE_SECONDS))
            self.check()


class Child:
    """A program in a process group of its own, which Ctrl-C in a terminal does not reach."""

    def __init__(
        self,
        owner: Owner,
        words: Sequence[str],
        folder: str = "",
        environment: Mapping[str, str] | None = None,
        **streams: Any,
    ) -> None:
        """The `folder` is its working folder, and is removed if this process is killed."""
        self.owner = owner.name
        owner.check()
        with _RUNNING.starting(folder) as self.mark:
            program, inherited = _looked_up(self.owner, words[0])
            own = {**(environment or {}), guardian.MARK: self.mark}
            self.process = subprocess.Popen(
                words,
                executable=program,
                cwd=folder or None,
                env=inherited | {os.fsencode(k): os.fsencode(v) for k, v in own.items()},
                start_new_session=True,
                **streams,
            )
            _RUNNING.add(self)
        self.serve(owner)

    def serve(self, owner: Owner) -> None:
        """From now on it ends with this owner's run, which may just have been stopped."""
        self.owner = owner.name
        if self.owner in _RUNNING.stopped:
            self.end()
            owner.check()

    def wait(self, timeout: float | None) -> bool:
        """Whether it ended in time. Popen's own wait polls, and may notice that 50 ms late."""
        try:
            descriptor = os.pidfd_open(self.process.pid) if timeout else None
        except (AttributeError, OSError):  # not Linux 5.3 or later, or it has ended
            descriptor = None
        if timeout and descriptor is not None:
            (watch := select.poll()).register(descriptor)
            timeout = None if watch.poll(1000 * timeout) else 0
            os.close(descriptor)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout)
        return self.process.returncode is not None

    def end(self, *, thoroughly: bool = True) -> None:
        """A search of all processes finds children that have left its group, but is slow."""
        if thoroughly:
            guardian.end([self.process.pid], (self.mark,))
        else:
            guardian.signal_group(self.process.pid, signal.SIGKILL)
        self.process.wait()
        _RUNNING.remove(self)

    def outcome(self) -> str:
        status = self.process.returncode
        if status >= 0:
            return f"ended with exit status {status}"
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"


@functools.lru_cache(64)
def _looked_up(owner: str, program: str) -> tuple[str, dict[bytes, bytes]]:
    """The program's path and this process's environment. Once in a run, since that takes longer
    than the rest of starting it."""
    found = shutil.which(program)
    return os.path.abspath(found) if found else program, dict(os.environb)


def dismiss(owners: Collection[str], for_good: bool) -> None:
    """End these owners' programs. `for_good` also stops the evaluations that would follow."""
    if for_good:
        _RUNNING.stopped.update(owners)
    if children := _RUNNING.of(owners):
        guardian.end([x.process.pid for x in children], tuple(x.mark for x in children))
    for child in children:
        child.process.wait()
        _RUNNING.remove(child)
    _RUNNING.rest()


class _Running:
    """The children that are running, and a guardian that ends them if this process dies."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.stopped: set[str] = set()
        self._children: set[Child] = set()
        self._lock = threading.Lock()
        self._starting = 0
        self._guardian: subprocess.Popen[bytes] | None = None
        self._mark, self._numbers = "", itertools.count()

    @contextlib.contextmanager
    def starting(self, folder: str) -> Iterator[str]:
        """Yields a new child's mark. The guardian hears of its folder first, since this process
        may be killed as soon as the child runs."""
        with self._lock:
            if self._guardian is None:
                self._mark = uuid.uuid4().hex
                self._guardian = subprocess.Popen(
                    [sys.executable, "-P", guardian.__file__, self._mark],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    bufsize=0,
                    start_new_session=True,
                )
            self._starting += 1
            self._tell(mark := f"{self._mark}-{next(self._numbers)}.", folder)
        try:
            yield mark
        finally:
            with self._lock:
                self._starting -= 1

    def add(self, child: Child) -> None:
        with self._lock:
            self._children.add(child)
            self._tell(child.mark, child.process.pid)

    def remove(self, child: Child) -> None:
        with self._lock:
            self._children.discard(child)
            self._tell(child.mark, None)

    def of(self, owners: Collection[str]) -> list[Child]:
        with self._lock:
            return [child for child in self._children if child.owner in owners]

    def rest(self) -> None:
        """As it goes, the guardian ends whatever the programs have left behind."""
        with self._lock:
            if self._guardian and not (self._children or self._starting):
                self._guardian.communicate()
                self._guardian = None

    def _tell(self, mark: str, news: str | int | None) -> None:
        if self._guardian and self._guardian.stdin:
            with contextlib.suppress(BrokenPipeError):
                self._guardian.stdin.write(f"{json.dumps([mark, news])}\n".encode())


_RUNNING = _Running()
os.register_at_fork(after_in_child=_RUNNING.forget)
