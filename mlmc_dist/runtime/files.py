"""Writing files so that a crash at any instant leaves either the old content or the new."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

Files = Mapping[str, bytes]
"""Contents by relative path, with forward slashes."""


def write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_tree(root: Path, files: Files) -> None:
    folders = {root / parent for name in files for parent in Path(name).parents}
    for folder in sorted(folders):
        folder.mkdir(exist_ok=True)
    for name, content in files.items():
        write(root / name, content)
    for folder in folders:
        _sync_folder(folder)


def replace(path: Path, content: bytes, aside: Path) -> None:
    """Write at `aside`, on the same file system, and rename that over `path`."""
    try:
        write(aside, content)
    except OSError:
        with contextlib.suppress(OSError):  # on a full disk, give back the room that it took
            aside.unlink()
        raise
    move(aside, path)


def move(source: Path, target: Path) -> None:
    source.replace(target)
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # some file systems cannot, and need not
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
