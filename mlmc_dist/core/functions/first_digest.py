"""The digest that release 0.1.0 gave a function, by which its stores are recognised.

No change may alter what this returns. `digest.py` has the digest that is written today.
"""

import contextlib
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from mlmc_dist.core.functions.bytecode import mentioned

LENGTH = 32

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PACKAGE = str(Path(__file__).parents[2])


def first_digest(function: Callable[..., Any]) -> str | None:
    """None where that release could not have written a store with this function."""
    digest = hashlib.sha256()
    try:
        for part in _parts(function, (), frozenset()):
            digest.update(b"%d:%b" % (len(part), part))
    except Exception:
        return None
    return digest.hexdigest()[:LENGTH]


def _is_library(module: str | None) -> bool:
    """Installed code is known by its name; the user's own is read."""
    if module in (None, "__main__") or module not in sys.modules:
        return False
    file = getattr(sys.modules[module], "__file__", None)
    if file is None:
        return module in sys.builtin_module_names
    return bool(file.startswith((*_LIBRARIES, _PACKAGE)))


def _parts(value: Any, within: tuple[int, ...], names: frozenset[str]) -> Iterator[bytes]:
    """What identifies a value in any process: no address, file name or line number.

    `names` are those that the calling code mentions, and so may look up in a user's module.
    """
    if id(value) in within:
        yield b"cycle"
        return
    yield type(value).__name__.encode()
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, set | frozenset):
        yield from sorted(b"".join(_parts(member, within, names)) for member in value)
    else:
        if isinstance(value, types.FunctionType):
            names = mentioned(value.__code__)
        for member in _members(value, names):
            yield from _parts(member, (*within, id(value)), names)
        yield b"end"


def _members(value: Any, names: frozenset[str]) -> list[Any]:
    match value:
        case list() | tuple():
            return list(value)
        case Mapping():
            return list(value.items())
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case types.FunctionType():
            return _function_members(value, names)
        case types.ModuleType():
            own = {} if _is_library(value.__name__) else vars(value)
            return [value.__name__, *((name, own[name]) for name in sorted(names & own.keys()))]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case property():
            return [value.fget]
        case type() if _is_library(value.__module__):
            return [value.__qualname__]
        case type():
            own = {k: v for k, v in vars(value).items() if k[:2] != "__" or k == "__call__"}
            own.pop("_abc_impl", None)
            return [value.__bases__, sorted(own.items()), vars(value).get("__init__")]
    return _object_members(value)


def _function_members(function: types.FunctionType, names: frozenset[str]) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a cell that is not yet filled
            cells.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return [function.__qualname__, cells]
    used = {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, used]


def _object_members(value: Any) -> list[Any]:
    for wrapped in ("py_func", "__wrapped__"):  # Numba's decorators, and functools'
        if callable(inner := getattr(value, wrapped, None)):
            return [inner]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        try:
            return [cloudpickle.dumps(value)]
        except Exception:  # sending it to a worker will fail, with the reason
            return []
    if isinstance(recipe, str):
        return [recipe]
    return [type(value), *(list(x) if isinstance(x, Iterator) else x for x in recipe[1:])]
