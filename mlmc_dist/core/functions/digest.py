"""A digest of a user's function: of its code, and of the values, helpers and objects that it uses.

It leaves out what says nothing of the problem: addresses, line numbers, docstrings, the state of
random generators, and whatever the function itself writes to, such as a cache. Replaying stored
work (`runtime/checks/replay.py`) covers what is left out.
"""

import collections
import contextlib
import functools
import hashlib
import random
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np

from mlmc_dist.core.functions.bytecode import instructions, mentioned, writes
from mlmc_dist.core.libraries import is_library
from mlmc_dist.core.scipy_state import unused
from mlmc_dist.core.settings import Settings

_LENGTH = 40  # unlike that of 0.1.0, so that a store shows which it holds
_DEEPEST = 150  # levels of nesting that are read, well within Python's limit on recursion
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CONTAINERS = (Mapping, list, set, collections.deque, np.ndarray)

_Names = frozenset[str]
_Written = frozenset[tuple[str, bool]]
"""Names, each with whether its value is changed in place, and not assigned."""


def digest(function: Any) -> str:
    """Also of a user's classes."""
    reach = Reach(function)
    if written := reach.written():
        reach = Reach(function, written)
    return reach.hash.hex()[:_LENGTH]


class Reach:
    """One walk over all that a function can reach, except what is `written`."""

    def __init__(self, function: Callable[..., Any], written: _Written = frozenset()) -> None:
        self.generators: list[Any] = []
        self.modules: set[str] = set()
        self._written = written | {("__doc__", False)}
        self._functions: list[types.FunctionType] = []
        self._called = {"__call__"}
        self._cached: set[str] = set()
        self._open: set[int] = set()
        self._known: dict[tuple[int, _Names], tuple[bytes, Any]] = {}
        self.hash = self._read(function, frozenset())

    def names(self) -> _Names:
        """The globals and attributes that the user's code mentions."""
        return frozenset().union(*(mentioned(one.__code__) for one in self.running()))

    def written(self) -> _Written:
        """The names of what outlasts a call, and is changed by it."""
        found = {(name, False) for name in self._cached}
        for function in self.running():
            code = function.__code__
            lasting = {"self", *code.co_freevars, *dict(_defaults(function))}
            outer = (one for one in writes(code) if one.is_global or one.root in lasting)
            found |= {(one.changed, one.in_place) for one in outer}
        return frozenset(found)

    def running(self) -> Iterator[types.FunctionType]:
        """A method counts only if something calls it: what `__init__` sets is no cache."""
        called, waiting = set(self._called), self._functions
        while ready := [x for x in waiting if not _is_method(x) or x.__name__ in called]:
            yield from ready
            waiting = [one for one in waiting if one not in ready]
            called |= {name for one in ready for name in mentioned(one.__code__)} - {"__init__"}

    def _read(self, value: Any, names: _Names) -> bytes:
        """`names` are those that the calling code mentions, and so may look up in a module."""
        kind = type(value).__name__.encode()
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            return kind + (hex(value) if type(value) is int else repr(value)).encode()
        if id(value) in self._open or len(self._open) > _DEEPEST:
            return kind
        if isinstance(value, types.CodeType):
            return _code_hash(value)
        if isinstance(value, types.FunctionType):
            names = mentioned(value.__code__)
        if (key := (id(value), names)) not in self._known:
            self._open.add(id(value))
            parts = [self._read(member, names) for member in self._members(value, names)]
            self._open.remove(id(value))
            parts = sorted(parts) if isinstance(value, set | frozenset) else parts
            self._known[key] = _hash([kind, *parts]), value  # kept, so that its id is not reused
        return self._known[key][0]

    def _members(self, value: Any, names: _Names) -> list[Any]:
        if isinstance(value, _GENERATORS):
            self.generators.append(value)
            return []
        match value:
            case list() | tuple() | set() | frozenset():
                return list(value)
            case np.ndarray() if not value.dtype.hasobject:
                return [str(value.dtype), value.shape, _hash([value.tobytes()])]
            case Mapping():
                return self._kept(value.items())
            case types.FunctionType():
                return self._of_function(value, names)
            case types.ModuleType():
                self.modules.add(value.__name__)
                own = {} if is_library(value.__name__) else vars(value)
                return [value.__name__, *self._used(own, names)]
            case types.MethodType():
                self._called.add(getattr(value, "__name__", ""))
                return [value.__func__, value.__self__]
            case functools.partial():
                return [value.func, value.args, value.keywords]
            case functools.cached_property():
                self._cached.add(value.attrname or "")
                return [value.func]
            case property():
                return [value.fget]
            case type():
                return self._of_class(value)
        return self._of_object(value)

    def _of_function(self, function: types.FunctionType, names: _Names) -> list[Any]:
        cells = []
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # a cell that is not yet filled
                cells.append((name, cell.cell_contents))
        held = [value for _, value in self._kept(cells)]
        if is_library(function.__globals__.get("__name__")):
            return [function.__code__.co_qualname, held]
        self._functions.append(function)
        defaults = [value for _, value in self._kept(_defaults(function))]
        return [function.__code__, defaults, held, *self._used(function.__globals__, names)]

    def _of_class(self, kind: type) -> list[Any]:
        if is_library(kind.__module__):
            return [kind.__qualname__]
        own = {
            name: member
            for name, member in vars(kind).items()
            if name in ("__init__", "__call__") or not (name[:2] == "__" or name == "_abc_impl")
        }
        if issubclass(kind, Settings):  # a user's part, whose methods we call
            self._called |= own.keys() - {"__init__"}
        return [kind.__bases__, *self._used(own, frozenset(own))]

    def _of_object(self, value: Any) -> list[Any]:
        """As pickle sees it. One that pickle refuses fails on its way to a worker, and says why."""
        with contextlib.suppress(Exception):
            for wrapped in ("py_func", "__wrapped__"):  # Numba's decorators, and functools'
                if callable(inner := getattr(value, wrapped, None)):
                    return [inner]
        with contextlib.suppress(Exception):
            recipe: Any = value.__reduce_ex__(4)
            if isinstance(recipe, str):
                return [recipe]
            state = unused(value, recipe[2]) if len(recipe) > 2 else None
            state = (self._kept(state.items()) or None) if isinstance(state, dict) else state
            return [type(value), recipe[1], state, *(list(x or ()) for x in recipe[3:5])]
        with contextlib.suppress(Exception):
            return [cloudpickle.dumps(value)]
        return []

    def _used(self, namespace: Mapping[str, Any], names: _Names) -> list[tuple[Any, Any]]:
        return self._kept((name, namespace[name]) for name in sorted(names & namespace.keys()))

    def _kept(self, pairs: Iterable[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        return [pair for pair in pairs if not self._is_written(*pair)]

    def _is_written(self, name: Any, value: Any) -> bool:
        """`solver.update(…)` makes no cache of a solver: only containers change in place."""
        if not isinstance(name, str) or isinstance(value, functools.cached_property):
            return False
        in_place = (name, True) in self._written and isinstance(value, _CONTAINERS)
        return in_place or (name, False) in self._written


@functools.lru_cache(4096)
def _code_hash(code: types.CodeType) -> bytes:
    """Kept, since a compiled SDE is looked up by its digest for every batch."""
    plain: Any = instructions(code), code.co_exceptiontable
    return Reach(plain).hash


def _hash(parts: Iterable[bytes]) -> bytes:
    running = hashlib.sha256()
    for part in parts:
        running.update(b"%d:" % len(part))
        running.update(part)
    return running.digest()


def _is_method(function: types.FunctionType) -> bool:
    return function.__code__.co_argcount > 0 and function.__code__.co_varnames[0] == "self"


def _defaults(function: types.FunctionType) -> list[tuple[str, Any]]:
    code, values = function.__code__, function.__defaults__ or ()
    last_first = zip(code.co_varnames[: code.co_argcount][::-1], values[::-1], strict=False)
    return [*last_first, *(function.__kwdefaults__ or {}).items()]
