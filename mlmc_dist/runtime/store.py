"""The store: a zarr group that holds a finished run's dataset, above two checkpoints.

This is its layout, and how it is read. docs/store.md describes both.
"""

import contextlib
import functools
import hashlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from mlmc_dist.core.errors import JobError, StoreError
from mlmc_dist.runtime import files
from mlmc_dist.runtime.checkpoint import (
    FORMAT_VERSION,
    Checkpoint,
    Damaged,
    Verified,
    decode_verified,
    verify,
)
from mlmc_dist.runtime.zarr_files import read_dataset

LEDGER = "mlmc_dist_ledger"
SLOTS = (f"{LEDGER}/checkpoint-0.zip", f"{LEDGER}/checkpoint-1.zip")
_LIBRARIES = ("mlmc_dist", "numpy", "numba", "dask", "distributed", "xarray", "zarr")


@dataclass(frozen=True)
class Contents:
    checkpoint: Checkpoint
    result_files: files.Files | None
    """Of a finished run, if all are as they were written."""
    damage: tuple[str, ...]

    @functools.cached_property
    def result(self) -> xr.Dataset | None:
        return None if self.result_files is None else read_dataset(self.result_files)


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
    return only_ours and not any((path / slot).exists() for slot in SLOTS)


def read(path: Path) -> Contents:
    """Needs no lock: each file is replaced whole, and the checkpoint vouches for the result."""
    contents = _read_once(path)
    return _read_once(path) if contents.damage else contents  # a writer may have been midway


def _read_once(path: Path) -> Contents:
    with reporting(path, "read"):
        newest, damage = read_newest(path)
        checkpoint = decode_verified(newest)
        result = _read_result(path, checkpoint.published)
    if checkpoint.published and result is None:
        damage.append("The store's result files are damaged; it was rebuilt from a checkpoint.")
    return Contents(checkpoint, result, tuple(damage))


def read_newest(path: Path) -> tuple[Verified, list[str]]:
    """The later of the checkpoints that are whole, and a warning if the other is not."""
    if is_vacant(path):
        raise JobError(f"There is no store at {path}. Check the path, or start a run there.")
    if not (path / LEDGER).is_dir():
        raise JobError(f"{path} is not an mlmc_dist store, so it is left alone. Give another path.")
    found, faults = [], []
    for slot in SLOTS:
        try:
            found.append(verify((path / slot).read_bytes()))
        except FileNotFoundError:
            faults.append(f"{slot} is missing")
        except PermissionError:
            raise
        except (Damaged, OSError):
            faults.append(f"{slot} is damaged")
    if not found:
        raise StoreError(
            f"The store {path} is beyond repair: {', and '.join(faults)}. "
            "Restore it from a copy, or run the job again in another."
        )
    warnings = [f"In the store, {fault}; the other checkpoint was used." for fault in faults]
    return max(found, key=lambda one: one.sequence), warnings


def _read_result(path: Path, published: Mapping[str, str]) -> files.Files | None:
    if not published or not all(is_inside(name) for name in published):
        return None
    try:
        contents = {name: (path / name).read_bytes() for name in published}
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    return contents if digests(contents) == published else None


def digests(contents: files.Files) -> dict[str, str]:
    return {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}


def is_inside(name: str) -> bool:
    return all(part not in ("", ".", "..") and "\\" not in part for part in name.split("/"))


@contextlib.contextmanager
def reporting(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"The store {path} cannot be {verb}: {error.strerror or error}. "
            "Any checkpoint that it holds is unharmed."
        ) from error
