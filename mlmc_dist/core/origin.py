"""Where the job that is being read came from, which decides what the names in it may reach."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)
_STORED: ContextVar[bool] = ContextVar("stored", default=False)


@contextlib.contextmanager
def reading_file(path: Path) -> Iterator[None]:
    token = _FOLDER.set(path.absolute().parent)
    try:
        yield
    finally:
        _FOLDER.reset(token)


@contextlib.contextmanager
def reading_store() -> Iterator[None]:
    token = _STORED.set(True)
    try:
        yield
    finally:
        _STORED.reset(token)


def is_stored() -> bool:
    """The job is a store's, so nothing that it names may be imported, run, opened or contacted."""
    return _STORED.get()


def job_folder() -> Path:
    """That of the job file, or else the working folder."""
    return _FOLDER.get() or Path.cwd()


def beside_job(name: str | os.PathLike[str]) -> Path:
    """The absolute path of a file that a job names."""
    return job_folder() / os.path.expanduser(name)
