"""The logs and counts that a function keeps in its module, such as `CALLS.append(level)`.

It only adds to them and never reads them, so they are for its caller. What another process has
added can therefore be added here, without changing any result. That is not so for a cache.
"""

import contextlib
import pickle
import sys
from collections.abc import Callable, Iterable
from typing import Any

from mlmc_dist.core.functions.bytecode import lookups
from mlmc_dist.core.functions.digest import Reach

_KINDS = (dict, list, set, int, float)

Record = tuple[str, str]
"""The names of a module and of its variable."""
Changes = dict[Record, tuple[bytes, bytes]]
"""Each pickled before and after."""


def records_of(function: Callable[..., Any]) -> list[Record]:
    added, read = set[Record](), set[str]()
    for one in Reach(function).running():
        for name, only_adds in lookups(one.__code__):
            if not only_adds:
                read.add(name)
            elif one.__globals__ is _variables(one.__module__):
                added.add((one.__module__, name))
    return [
        (module, name)
        for module, name in added
        if name not in read and isinstance(_variables(module).get(name), _KINDS)
    ]


def snapshot(records: Iterable[Record]) -> dict[Record, bytes]:
    """Of those that can be pickled."""
    found = {}
    for module, name in records:
        with contextlib.suppress(Exception):
            found[module, name] = pickle.dumps(_variables(module)[name])
    return found


def add_records(changes: Changes) -> None:
    for (module, name), pickles in changes.items():
        with contextlib.suppress(Exception):
            variables = _variables(module)
            variables[name] = _added(variables[name], *map(pickle.loads, pickles))


def _added(ours: Any, before: Any, after: Any) -> Any:
    """`ours + (after − before)`, in place if it is a container."""
    if isinstance(after, dict):
        for key, one in after.items():
            ours[key] = _added(ours.get(key, type(one)()), before.get(key, type(one)()), one)
    elif isinstance(after, list):
        for k, (old, new) in enumerate(zip(before[: len(ours)], after, strict=False)):
            ours[k] = _added(ours[k], old, new)
        ours += after[len(before) :]
    elif isinstance(after, set):
        ours |= after - before
    elif pickle.dumps(after) != pickle.dumps(before):
        ours += after - before
    return ours


def _variables(module: str) -> dict[str, Any]:
    return getattr(sys.modules.get(module), "__dict__", {})
