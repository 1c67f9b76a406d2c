"""Watching runs from outside: their processes, their sockets and their stores."""

import contextlib
import subprocess
import time

import psutil

from mlmc_dist.core.ledger import spent
from mlmc_dist.runtime import store
from tests.support import CLI


def until(condition, seconds=180):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.1)
    return value


@contextlib.contextmanager
def running(*arguments, program=CLI, **options):
    command = [*program, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    with subprocess.Popen(command, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def saved_cost(path):
    if store.is_vacant(path):
        return 0
    return sum(map(spent, store.read(path).checkpoint.state.ledgers.values()))


def listeners(*pids):
    """The addresses on which these processes and their children listen."""
    found = set()
    for parent in map(psutil.Process, pids):
        for process in [parent, *parent.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                sockets = process.net_connections()
                found |= {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}
    return found


def contents(folder):
    """Every file's bytes, and None for every folder."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in sorted(folder.rglob("*"))
    }
