"""The store: a zarr group that holds a finished run's dataset, above two checkpoints.

docs/store.md gives the layout, and why each order of operations is safe.
"""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import sys
import threading
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import filelock
import xarray as xr

from mlmc_dist.core.errors import JobError, StoreError
from mlmc_dist.core.ledger import Books
from mlmc_dist.runtime import files
from mlmc_dist.runtime.checkpoint import FORMAT_VERSION, Checkpoint, Damaged, decode, encode
from mlmc_dist.runtime.zarr_files import METADATA, dataset_files, empty_group, read_dataset

LEDGER = "mlmc_dist_ledger"
_SLOTS = (f"{LEDGER}/checkpoint-0.zip", f"{LEDGER}/checkpoint-1.zip")
_LOCK = f"{LEDGER}/lock"
_ASIDE = f"{LEDGER}/aside"
_STAGE = f"{LEDGER}/stage"
_LIBRARIES = ("mlmc_dist", "numpy", "numba", "dask", "distributed", "xarray", "zarr")


@dataclass(frozen=True)
class Contents:
    checkpoint: Checkpoint
    result: xr.Dataset | None
    """The finished run's dataset, if all its files are as they were written."""
    damage: tuple[str, ...]


def stamp(job: Mapping[str, Any], versions: Mapping[str, str]) -> dict[str, Any]:
    """The attributes that say where a dataset came from."""
    return {
        "format_version": FORMAT_VERSION,
        "job": json.dumps(job),
        "versions": json.dumps(versions),
    }


def library_versions() -> dict[str, str]:
    versions = {name: str(sys.modules[name].__version__) for name in _LIBRARIES}
    return {**versions, "python": sys.version.split()[0]}


def is_vacant(path: Path) -> bool:
    """Nothing is there, or an empty folder, or what a crash left of a store's first moments."""
    if not path.is_dir():
        return not os.path.lexists(path)
    only_ours = {entry.name for entry in path.iterdir()} <= {LEDGER}
    return only_ours and not any((path / slot).exists() for slot in _SLOTS)


def read(path: Path) -> Contents:
    """Needs no lock: each file is replaced whole, and the checkpoint vouches for the result."""
    contents = _read_once(path)
    return _read_once(path) if contents.damage else contents  # a writer may have been midway


def _read_once(path: Path) -> Contents:
    with _reporting(path, "read"):
        if is_vacant(path):
            raise JobError(f"There is no store at {path}. Check the path, or start a run there.")
        if not (path / LEDGER).is_dir():
            raise JobError(
                f"{path} is not an mlmc_dist store, so it is left alone. Give another path."
            )
        found, damage = [], []
        for slot in _SLOTS:
            try:
                found.append(decode((path / slot).read_bytes()))
            except FileNotFoundError:
                damage.append(f"{slot} is missing")
            except (Damaged, OSError) as error:
                if isinstance(error, PermissionError):
                    raise
                damage.append(f"{slot} is damaged")
        if not found:
            raise StoreError(
                f"The store {path} is beyond repair: {', and '.join(damage)}. "
                "Restore it from a copy, or run the job again in another."
            )
        checkpoint = max(found, key=lambda one: one.sequence)
        damage = [f"In the store, {fault}; the other checkpoint was used." for fault in damage]
        result = _read_result(path, checkpoint.published)
    if checkpoint.published and result is None:
        damage.append("The store's result files are damaged; it was rebuilt from a checkpoint.")
    return Contents(checkpoint, result, tuple(damage))


def _read_result(path: Path, published: Mapping[str, str]) -> xr.Dataset | None:
    if not published or not all(_is_inside(name) for name in published):
        return None
    try:
        contents = {name: (path / name).read_bytes() for name in published}
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    return read_dataset(contents) if _digests(contents) == published else None


class Writer:
    """The one process that may change a store. The kernel drops its lock if it dies."""

    def __init__(self, path: Path, last: Checkpoint) -> None:
        self._path = path
        self._last = last
        self._saving = threading.Lock()  # an interruption may leave a periodic save running

    @classmethod
    @contextlib.contextmanager
    def hold(cls, path: Path, job: Mapping[str, Any]) -> Iterator[tuple["Writer", Contents]]:
        """Lock the store, having made it for `job` if there is none, and read it."""
        with _reporting(path, "written"):
            first = _first_files(job)
            if not os.path.lexists(path):
                _create(path, first)
            elif is_vacant(path):
                (path / LEDGER).mkdir(exist_ok=True)
            else:
                read(path)  # refuses a folder that is not ours before anything is put in it
            lock = _lock(path)
        try:
            with _reporting(path, "written"):
                if is_vacant(path):
                    for name, content in first.items():
                        files.replace(path / name, content, path / _ASIDE)
            contents = read(path)
            yield cls(path, contents.checkpoint), contents
        finally:
            lock.release()

    def reopen(self, job: Mapping[str, Any]) -> None:
        """Mark the run unfinished under `job`, and withdraw any result."""
        withdrawn = {name.split("/")[0] for name in self._last.published if _is_inside(name)}
        self._last = replace(self._last, job=job, versions=library_versions(), published={})
        with _reporting(self._path, "written"):
            self._write_both()
            self._replace(METADATA, _unfinished(job))
            self._replace(f"{LEDGER}/{METADATA}", empty_group({}))
            self._discard(withdrawn - {METADATA, LEDGER})

    def save(self, books: Books) -> None:
        with self._saving, _reporting(self._path, "written"):
            self._last = replace(self._last, books=books.snapshot())
            self._write()

    def publish(self, dataset: xr.Dataset, books: Books) -> None:
        """Each array appears whole, and the root's metadata names them only once all are there."""
        contents = dataset_files(dataset)
        arrays = {name.split("/")[0] for name in contents} - {METADATA}
        with _reporting(self._path, "written"):
            self._discard(arrays)
            files.write_tree(self._path / _STAGE, contents)
            for name in [*sorted(arrays), METADATA]:
                files.move(self._path / _STAGE / name, self._path / name)
            (self._path / _STAGE).rmdir()
            self._last = replace(self._last, books=books.snapshot(), published=_digests(contents))
            self._write_both()

    def _write(self) -> None:
        """Over the older checkpoint, so that the newer stays."""
        following = replace(self._last, sequence=self._last.sequence + 1)
        self._replace(_SLOTS[following.sequence % 2], encode(following))
        self._last = following

    def _write_both(self) -> None:
        for _ in _SLOTS:
            self._write()

    def _replace(self, name: str, content: bytes) -> None:
        files.replace(self._path / name, content, self._path / _ASIDE)

    def _discard(self, arrays: set[str]) -> None:
        """Move arrays out of sight first: one with its chunks half deleted would read as fill."""
        stage = self._path / _STAGE
        stage.mkdir(exist_ok=True)
        for name in sorted(arrays):
            if os.path.lexists(self._path / name):
                files.move(self._path / name, stage / uuid.uuid4().hex)
        shutil.rmtree(stage)


def _lock(path: Path) -> filelock.BaseFileLock:
    # A soft lock is a marker file, which a crash would leave stuck.
    lock = filelock.FileLock(path / _LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise StoreError(
            f"The store {path} is locked: another run is writing to it. "
            "Wait for that one, or give another path."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        raise StoreError(
            f"The store {path} is on a file system without locks. Give a path on another."
        ) from None
    return lock


def _first_files(job: Mapping[str, Any]) -> dict[str, bytes]:
    first = Checkpoint(job, library_versions())
    return {
        f"{LEDGER}/{METADATA}": empty_group({}),
        **{slot: encode(replace(first, sequence=k)) for k, slot in enumerate(_SLOTS)},
        METADATA: _unfinished(job),
    }


def _create(path: Path, first: files.Files) -> None:
    """Build the store beside its place and rename it there, so that it appears whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_name(f".mlmc_dist-{uuid.uuid4().hex}")
    try:
        files.write_tree(aside, first)
        files.move(aside, path)
    except OSError:
        if not (path / LEDGER).is_dir():  # otherwise another run was first, and its lock decides
            raise
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _unfinished(job: Mapping[str, Any]) -> bytes:
    return empty_group({"status": "unfinished", **stamp(job, library_versions())})


def _digests(contents: files.Files) -> dict[str, str]:
    return {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}


def _is_inside(name: str) -> bool:
    return all(part not in ("", ".", "..") and "\\" not in part for part in name.split("/"))


@contextlib.contextmanager
def _reporting(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"The store {path} cannot be {verb}: {error.strerror or error}. "
            "Any checkpoint that it holds is unharmed."
        ) from error
