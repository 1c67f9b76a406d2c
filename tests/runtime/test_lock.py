"""One writer to a store, on file systems whose locks differ from a local disk's."""

import errno
import fcntl
import subprocess
import sys

import filelock
import pytest

import mlmc_dist as md
from mlmc_dist.runtime.lock import lock_store
from mlmc_dist.runtime.store import LEDGER

OTHER_DRIVER = """
import fcntl, pathlib, sys
from mlmc_dist.runtime.lock import lock_store
fcntl.flock = lambda *_: None  # as GPFS grants it on another node
with lock_store(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / LEDGER).mkdir()
    return tmp_path


def failing(number):
    def lock(*arguments):
        raise OSError(number, "no such lock here")

    return lock


def assert_locked(path):
    with pytest.raises(md.StoreError, match="another run is writing"):
        lock_store(path)


def test_a_driver_on_another_node_is_noticed_until_it_is_killed(path, monkeypatch):
    command, pipe = [sys.executable, "-c", OTHER_DRIVER, path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as other:
        assert other.stdout.readline() == b"held\n"
        assert_locked(path)
        monkeypatch.setattr(fcntl, "flock", failing(524))
        assert_locked(path)
        other.kill()
    lock_store(path).close()


@pytest.mark.parametrize(("kind", "number"), [("flock", 524), ("lockf", errno.ENOLCK)])
def test_either_kind_is_enough_even_within_one_process(path, monkeypatch, kind, number):
    monkeypatch.setattr(fcntl, kind, failing(number))
    with lock_store(path):
        assert_locked(path)
    lock_store(path).close()


def test_a_file_system_with_neither_is_refused(path, monkeypatch):
    for kind in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, kind, failing(524))
    with pytest.raises(md.StoreError, match="without locks"):
        lock_store(path)


def test_the_lock_of_the_first_release_and_this_one_exclude_each_other(path):
    first = filelock.FileLock(path / LEDGER / "lock", timeout=0, fallback_to_soft=False)
    with first:
        assert_locked(path)
    with lock_store(path), pytest.raises(filelock.Timeout):
        first.acquire()
