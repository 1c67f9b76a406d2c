"""Ending a program with all that it has started, even if whoever started it is killed first.

Run as a script, this file outlives its parent. It imports nothing of the package, to start quickly.
"""

import contextlib
import json
import os
import shutil
import signal
import sys
import time
from collections.abc import Collection

import psutil

MARK = "MLMC_DIST_EVALUATION"
"""In the environment of each program, and so of children that leave its group and its tree."""

_GRACE_SECONDS = 1.0  # in which mpirun, srun or docker may end what they run elsewhere
_REST_SECONDS = 0.02  # between readings, since to wake for each line costs more than to read it


def end(leaders: Collection[int], marks: tuple[str, ...]) -> None:
    """Each leader heads a process group. A mark stands for all that start with it."""
    found: set[psutil.Process] = set()
    for number in (signal.SIGTERM, signal.SIGKILL):
        found |= _family(leaders, marks)
        for leader in leaders:
            signal_group(leader, number)
        for process in found:
            with contextlib.suppress(psutil.Error):
                process.send_signal(number)
        deadline = time.monotonic() + _GRACE_SECONDS
        while any(map(_is_alive, found)) and time.monotonic() < deadline:
            time.sleep(0.01)


def signal_group(leader: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)


def _family(leaders: Collection[int], marks: tuple[str, ...]) -> set[psutil.Process]:
    found = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.pid in leaders or process.environ().get(MARK, "").startswith(marks):
                found |= {process, *process.children(recursive=True)}
    return found


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _watch(mark: str) -> None:
    """A line has a program's own mark, and its folder before it starts, its leader once it has, or
    null when it has ended."""
    folders: dict[str, str] = {}
    leaders: dict[str, int] = {}
    rest = b""
    while news := os.read(sys.stdin.fileno(), 2**16):
        *lines, rest = (rest + news).split(b"\n")
        for own, told in map(json.loads, lines):
            if told is None:
                folders.pop(own, None)
                leaders.pop(own, None)
            else:
                (folders if isinstance(told, str) else leaders)[own] = told
        time.sleep(_REST_SECONDS)
    end(leaders.values(), (mark,))
    for folder in filter(None, folders.values()):
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(sys.argv[1])
