"""Telling installed code, which a digest knows by its name, from the user's own, which it reads."""

import functools
import importlib.metadata
import sys
import sysconfig
from pathlib import Path

_ALWAYS = frozenset(("mlmc_dist", "numba", "numpy", "pandas", "scipy", "xarray"))
_FOLDERS = frozenset(("site-packages", "dist-packages"))
_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()


def is_library(module: str | None) -> bool:
    if module is None or module == "__main__" or module not in sys.modules:
        return False
    package = module.partition(".")[0]
    if package in _ALWAYS or module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return isinstance(file, str) and _is_installed(package, file)


@functools.cache
def _is_installed(package: str, file: str) -> bool:
    """In a site's folder, or in any other where an installer has left its record."""
    path = Path(file).resolve()
    if path.is_relative_to(_STANDARD) or _FOLDERS.intersection(path.parts):
        return True
    tops = (top for top in (path, *path.parents) if top.name.partition(".")[0] == package)
    return any(top.name in _recorded(str(top.parent)) for top in tops)


@functools.cache
def _recorded(folder: str) -> frozenset[str]:
    """The files and folders that were installed here. A project's own egg-info has no RECORD."""
    records = (one.read_text("RECORD") for one in importlib.metadata.distributions(path=[folder]))
    lines = (line for record in records for line in (record or "").splitlines())
    return frozenset(line.partition(",")[0].partition("/")[0] for line in lines)
