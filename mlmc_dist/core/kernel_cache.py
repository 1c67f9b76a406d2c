"""A disk cache of compiled kernels that is safe to share between machines, and safe to lose."""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ClassVar

import llvmlite.binding
import numba

_PACKAGE = Path(__file__).parent.parent
_OWN_IMPORT = re.compile(rb"^from mlmc_dist\.([\w.]+) import", re.MULTILINE)
_IS_READ_ONLY = ContextVar("is_read_only", default=False)


@contextlib.contextmanager
def read_only() -> Iterator[None]:
    """Kernels that this thread compiles meanwhile are not saved."""
    token = _IS_READ_ONLY.set(True)
    try:
        yield
    finally:
        _IS_READ_ONLY.reset(token)


def _cache_folder() -> Path:
    """Where compiled kernels are kept."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen, "mlmc_dist")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mlmc_dist")


@functools.cache
def source_digest(module: str) -> str:
    """Covers the module and all that it imports from this package; Numba's own key does not."""
    sources: dict[str, bytes] = {}
    waiting = [module.removeprefix("mlmc_dist.")]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            path = _PACKAGE.joinpath(*name.split("."))
            file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
            sources[name] = file.read_bytes()
            waiting += [found.decode() for found in _OWN_IMPORT.findall(sources[name])]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


class KernelCache:
    """One folder for each source, variant and CPU, so that racing writers write the same thing.

    Any failure here, from a read-only disk to a torn file, only means compiling again. So does
    a change in Numba's cache, which has no public interface and is imported only where it is used.
    """

    cache_path = None  # which a dispatcher reads for its statistics

    def __init__(self, function: Callable[..., Any], variant: str) -> None:
        self._function = function
        self._variant = variant

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(context)  # Numba's own loader would first ready its whole compiler
            return self._entry()._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if _IS_READ_ONLY.get():
            return
        with contextlib.suppress(Exception):
            entry = self._entry()
            Path(entry.cache_path).mkdir(parents=True, exist_ok=True)
            entry.flush()
            entry.save_overload(signature, compiled)

    def _entry(self) -> Any:
        from numba.core import caching

        cpu = (
            numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
            numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten(),
        )
        source = source_digest(self._function.__module__)
        key = repr((source, self._variant, cpu, numba.__version__, sys.version))
        name = f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"

        class Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
            def get_cache_path(self) -> str:
                return str(_cache_folder() / name)

            def get_source_stamp(self) -> str:
                return source

            @classmethod
            def from_function(cls, function: Any, file: str) -> Any:
                return cls(function, file)

        class Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
            _locator_classes: ClassVar = [Locator]

        class Entry(caching.FunctionCache):  # type: ignore[misc]
            _impl_class = Storage

        return Entry(self._function)
