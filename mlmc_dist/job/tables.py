"""Jobs as nested tables: setting dotted keys in them, and comparing them."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions import describe
from mlmc_dist.core.own_parts import is_built_in
from mlmc_dist.core.readers import is_list, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.finance.curves import Timed

Table = dict[str, Any]

_SECTIONS = ("model", "contract", "risk", "method", "statistics", "grid")


def assign(job: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """A copy with each dotted key set. None removes a key."""
    changed = tidy(job, "")
    for dotted, value in changes.items():
        (key,) = tidy({dotted: True}, "")
        section, _, name = key.partition(".")
        if not name:
            changed[section] = value
            continue
        table = changed.get(section) or {}
        table = _as_given(table) if isinstance(table, Settings) else table
        if section not in _SECTIONS or not isinstance(table, Mapping):
            raise JobError(
                f"{key} is {show(value)}, but a job has no table {section}. "
                f"Start the key with one of: {', '.join(_SECTIONS)}."
            )
        table = tidy(dict(flatten(table)) if section == "grid" else table, section)
        if "." in name and section != "grid":
            name, _, inner = name.partition(".")
            old = table.get(name, {})
            if not isinstance(old, Mapping | Timed):
                raise JobError(
                    f"{key} is {show(value)}, but {section}.{name} is {show(old)}, which is no "
                    f"table. Give {section}.{name} as a whole."
                )
            value = tidy(old if isinstance(old, Mapping) else old.table(), "") | {inner: value}
        changed[section] = {**table, name: value}
    return changed


def _as_given(part: Settings) -> Table:
    """A user's class stands for its kind, which may be its parent's, or a later class's."""
    table = part.table(defaults=False)
    return table if is_built_in(type(part)) or "kind" not in table else table | {"kind": type(part)}


def flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value and "digest" not in value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def storable(value: Any) -> Any:
    """As JSON holds it. A function becomes its name and digest."""
    if isinstance(value, Settings | Timed):
        return storable(value.table())
    if isinstance(value, Mapping):
        return {key: storable(one) for key, one in value.items()}
    if is_list(value):
        return [storable(one) for one in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if callable(value):
        return asdict(describe(value))
    return value.item() if isinstance(value, np.generic) else value


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The dotted keys whose values differ, with both values. A function's name does not count."""
    before, after = dict(flatten(old)), dict(flatten(new))
    pairs = {key: (before.get(key), after.get(key)) for key in {**before, **after}}
    return {key: pair for key, pair in pairs.items() if _identity(pair[0]) != _identity(pair[1])}


def _identity(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.get("digest") or {key: _identity(one) for key, one in value.items()}
    return [_identity(one) for one in value] if isinstance(value, list) else value
