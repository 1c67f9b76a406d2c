"""Functions that a job names, as "module:name" or "file.py:name".

A file beside the job is on no worker's path, and may be on no worker's disk. So its text travels
with its function, as does that of the files in its folder which it imports. A process runs that
text once, as it would import a module.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.abc
import importlib.util
import linecache
import operator
import re
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from mlmc_dist.core.libraries import is_library
from mlmc_dist.core.origin import beside_job, job_folder
from mlmc_dist.core.readers import Ambiguous, nearest

_LOADING = threading.RLock()


class Source(NamedTuple):
    module: str
    path: str
    text: bytes


class Shipment(NamedTuple):
    """All that another process needs to find a named function."""

    reading: str
    """Functions of one reading share their modules."""
    folder: str
    sources: tuple[Source, ...]
    module: str
    attribute: str

    def unpack(self) -> Callable[..., Any]:
        return _unpacked(self)


_SHIPMENTS: dict[int, tuple[Shipment, Callable[..., Any]]] = {}
"""By the function's id. The function is kept, so that its id is not reused."""


def shipment_of(value: Any) -> Shipment | None:
    found = _SHIPMENTS.get(id(value))
    return found[0] if found else None


def read_afresh() -> None:
    """Have the next named function's files run again, since the data they load may have changed."""
    _OWN.reading = ""


def import_function(name: str) -> Callable[..., Any]:
    """Raises a ValueError that continues "KEY is VALUE, "."""
    home, _, attribute = (part.strip() for part in name.rpartition(":"))
    if not (home and re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)*", attribute)):
        raise Ambiguous('which names no function. Write "file.py:name" or "module:name".')
    with _LOADING:
        importlib.invalidate_caches()
        folder, sources, module = _locate(home)
        reading = _OWN.reading if _OWN.is_current(folder) else uuid.uuid4().hex
        try:
            with _OWN.serving(reading, folder, sources):
                loaded = importlib.import_module(module)
        except (Exception, SystemExit) as error:
            raise Ambiguous(f"but importing {home} {_trouble(error)}") from error
        function = _member(loaded, attribute, home)
        if module in _OWN.sources:
            shipment = Shipment(reading, folder, tuple(_OWN.sources.values()), module, attribute)
            _SHIPMENTS[id(function)] = shipment, function
    return function


def _locate(home: str) -> tuple[str, tuple[Source, ...], str]:
    """The folder to import from, the file if one is named, and the name of the module."""
    if not home.lower().endswith(".py"):
        if not all(part.isidentifier() for part in home.split(".")):
            raise Ambiguous(f"but {home} is no module's name, and a file's name ends in .py.")
        folders, top = [str(job_folder()), str(Path.cwd())], home.partition(".")[0]
        return next((x for x in folders if PathFinder.find_spec(top, [x])), folders[0]), (), home
    path = beside_job(home.replace("\\", "/"))
    try:
        text = path.read_bytes()
    except OSError as error:
        raise Ambiguous(f"but {path} cannot be read ({error.strerror}). Check the path.") from None
    # A name of its own, since the file's may be a library's, or that of another job's file.
    module = f"_mlmc_{hashlib.sha256(bytes(path) + text).hexdigest()[:16]}"
    return str(path.parent), (Source(module, str(path), text),), module


def _member(module: ModuleType, attribute: str, home: str) -> Callable[..., Any]:
    try:
        function: Callable[..., Any] = operator.attrgetter(attribute)(module)
    except AttributeError:
        known = [name for name, one in vars(module).items() if callable(one) and name[0] != "_"]
        remedy = nearest(attribute, known[:20]) if known else "Define it there."
        raise Ambiguous(f"but {home} has no {attribute}. {remedy}") from None
    if not callable(function):
        raise Ambiguous(f"but {attribute} is a {type(function).__name__}. Name a function.")
    return function


def _trouble(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return 'called sys.exit(). Put its script under if __name__ == "__main__".'
    paths = {source.path for source in _OWN.sources.values()}
    frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename in paths]
    place = f", at line {frames[-1].lineno} of {frames[-1].filename}" if frames else ""
    return f"failed with {type(error).__name__}: {error}{place}."


@functools.lru_cache(256)
def _unpacked(shipment: Shipment) -> Callable[..., Any]:
    with _LOADING:
        for known, function in _SHIPMENTS.values():
            if known._replace(sources=()) == shipment._replace(sources=()):
                return function
        with _OWN.serving(shipment.reading, shipment.folder, shipment.sources):
            module = importlib.import_module(shipment.module)
        found: Callable[..., Any] = operator.attrgetter(shipment.attribute)(module)
        _SHIPMENTS[id(found)] = shipment, found
        return found


class _OwnModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports the files of a job's folder from their text, and keeps that text."""

    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}
        self.reading = self._folder = ""
        self._added: list[str] = []

    def is_current(self, folder: str) -> bool:
        try:
            is_unedited = all(Path(x.path).read_bytes() == x.text for x in self.sources.values())
        except OSError:
            return False
        return bool(self.reading) and folder == self._folder and is_unedited

    def _forget(self) -> None:
        """Those of the last job, since this one's may have the same names and another text."""
        for module in self.sources:
            sys.modules.pop(module, None)
        for folder in self._added:
            with contextlib.suppress(ValueError):
                sys.path.remove(folder)
        self.sources, self._added = {}, []

    @contextlib.contextmanager
    def serving(self, reading: str, folder: str, sources: tuple[Source, ...]) -> Iterator[None]:
        """The folder then stays at the end of the path, for imports inside a function."""
        if reading != self.reading:
            self._forget()
        self.reading, self._folder = reading, folder
        self.sources |= {source.module: source for source in sources}
        if folder not in sys.path:
            sys.path.append(folder)
            self._added.append(folder)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self.sources:
            package = name.rpartition(".")[0]
            if name in sys.stdlib_module_names or is_library(package):
                return None
            found = PathFinder.find_spec(name, path or [self._folder])
            file = Path(found.origin) if found and found.origin else None
            if not (file and file.suffix == ".py" and file.is_relative_to(self._folder)):
                return None
            self.sources[name] = Source(name, str(file), file.read_bytes())
        file = Path(self.sources[name].path)
        inside = [str(file.parent)] if file.name == "__init__.py" else None
        return importlib.util.spec_from_file_location(
            name, file, loader=self, submodule_search_locations=inside
        )

    def exec_module(self, module: ModuleType) -> None:
        _, path, text = self.sources[module.__name__]
        lines = importlib.util.decode_source(text).splitlines(keepends=True)
        linecache.cache[path] = len(text), None, lines, path  # for tracebacks, without the file
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))


_OWN = _OwnModules()
