"""Changing a store. docs/store.md says why each order of operations is safe."""

import contextlib
import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime import files
from mlmc_dist.runtime.checkpoint import Checkpoint, EncodedState, encode, encode_state
from mlmc_dist.runtime.lock import lock_store
from mlmc_dist.runtime.store import (
    LEDGER,
    SLOTS,
    Contents,
    digests,
    is_inside,
    is_vacant,
    library_versions,
    read,
    read_newest,
    reporting,
    stamp,
)
from mlmc_dist.runtime.zarr_files import METADATA, dataset_files, empty_group

_ASIDE = f"{LEDGER}/aside"
_STAGE = f"{LEDGER}/stage"

Annotate = Callable[[RunState], RunState]
"""Gives a copy of a state, with anything else that its checkpoint is to hold."""


class Writer:
    """The one process that may change a store. The kernel drops its lock if it dies."""

    def __init__(self, path: Path, last: Checkpoint, annotate: Annotate) -> None:
        self._path = path
        self._annotate = annotate
        self._last = last
        self._encoded: EncodedState | None = None
        self._saving = threading.Lock()  # an interruption may leave a periodic save running

    @classmethod
    @contextlib.contextmanager
    def hold(
        cls, path: Path, job: Mapping[str, Any], annotate: Annotate = RunState.snapshot
    ) -> Iterator[tuple["Writer", Contents]]:
        """Lock the store, having made it for `job` if there is none, and read it."""
        with reporting(path, "written"):
            if not os.path.lexists(path):
                _create(path, _first_files(job, annotate))
            elif is_vacant(path):
                (path / LEDGER).mkdir(exist_ok=True)
            else:
                read_newest(path)  # refuses a folder that is not ours, before it is given locks
            locks = lock_store(path)
        with locks:
            with reporting(path, "written"):
                if is_vacant(path):
                    for name, content in _first_files(job, annotate).items():
                        files.replace(path / name, content, path / _ASIDE)
            contents = read(path)
            yield cls(path, contents.checkpoint, annotate), contents

    def reopen(self, job: Mapping[str, Any]) -> None:
        """Mark the run unfinished under `job`, and withdraw any result."""
        withdrawn = {name.split("/")[0] for name in self._last.published if is_inside(name)}
        self._last = replace(self._last, job=job, versions=library_versions(), published={})
        with reporting(self._path, "written"):
            self._write_both()
            self._replace(METADATA, _unfinished(job))
            self._replace(f"{LEDGER}/{METADATA}", empty_group({}))
            self._discard(withdrawn - {METADATA, LEDGER})

    def save(self, state: RunState) -> None:
        with self._saving, reporting(self._path, "written"):
            self._set_state(state)
            self._write()

    def publish(self, dataset: xr.Dataset, state: RunState) -> None:
        """Each array appears whole, and the root's metadata names them only once all are there."""
        contents = dataset_files(dataset)
        arrays = {name.split("/")[0] for name in contents} - {METADATA}
        with reporting(self._path, "written"):
            self._discard(arrays)
            files.write_tree(self._path / _STAGE, contents)
            for name in [*sorted(arrays), METADATA]:
                files.move(self._path / _STAGE / name, self._path / name)
            (self._path / _STAGE).rmdir()
            self._set_state(state)
            self._last = replace(self._last, published=digests(contents))
            self._write_both()

    def _set_state(self, state: RunState) -> None:
        if state.differs(self._last.state) or self._last.state.differs(state):
            self._encoded = None
            self._last = replace(self._last, state=self._annotate(state))

    def _write(self) -> None:
        """Over the older checkpoint, so that the newer stays."""
        following = replace(self._last, sequence=self._last.sequence + 1)
        self._encoded = self._encoded or encode_state(following.state)
        self._replace(SLOTS[following.sequence % 2], encode(following, self._encoded))
        self._last = following

    def _write_both(self) -> None:
        for _ in SLOTS:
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


def _first_files(job: Mapping[str, Any], annotate: Annotate) -> dict[str, bytes]:
    first, empty = Checkpoint(job, library_versions()), encode_state(annotate(RunState()))
    return {
        f"{LEDGER}/{METADATA}": empty_group({}),
        **{slot: encode(replace(first, sequence=k), empty) for k, slot in enumerate(SLOTS)},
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
