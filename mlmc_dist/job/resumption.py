"""Whether a job may carry on from a store, by keys and digests, and with which of its samples."""

import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.failures import failures_of
from mlmc_dist.core.functions import Absent, describe, first_digest
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.readers import show
from mlmc_dist.estimators.level_choice import PILOT
from mlmc_dist.job.loading import read_stored
from mlmc_dist.job.schema import Job
from mlmc_dist.job.tables import differences
from mlmc_dist.runtime.checkpoint import Checkpoint
from mlmc_dist.runtime.checks.replay import witnesses_of

ACCEPT = "accept_changes=True (--accept-changes)"

_MOST_SHOWN = 5


def still_valid(stored: Checkpoint) -> RunState:
    """Its state itself, unless some of its samples must be taken again.

    Release 0.2.0 skipped both sides of a solver's correction if either failed. Such a series
    estimates something else, and nothing tells which of its samples were replaced. A pilot
    stays, since it is in no estimate, and the rest of the run was designed on it.
    """
    stale = [
        (lane, series, entry)
        for lane, ledger in stored.state.ledgers.items()
        for series, entry in ledger.items()
        if stored.versions.get("mlmc_dist") == "0.2.0"
        and series.term.coarse is not None
        and series.tag != PILOT
        and failures_of(entry.pooled().stats).dropped
    ]
    state = stored.state.snapshot() if stale else stored.state
    for lane, series, entry in stale:
        state.ledgers[lane] = {**state.ledgers[lane], series: entry._replace(stats={}, ahead=())}
    for lane, _, _ in stale:
        state.ledgers.pop(witnesses_of(lane), None)
    return state


def check_continues(
    job: Job,
    functions: Collection[Callable[..., Any]],
    stored: Mapping[str, Any],
    where: object,
    *,
    accept_changes: bool = False,
) -> bool:
    """Raise a JobError unless the stored job's samples may be samples of this one.

    Returns whether the two are the very same job. `functions` are the job's own.
    """
    before = read_stored(stored)
    changed = differences(_redigested(before.stored(), _updater(functions)), job.stored())
    if list(before.grid or ()) != list(job.grid or ()):
        changed["grid"] = list(before.grid or ()), list(job.grid or ())
    adjustable = {f"method.{key}" for key in job.method.adjustable}
    adjustable |= {f"model.{key}" for key in job.model.adjustable}
    if job.statistics:
        adjustable |= {f"statistics.{key}" for key in job.statistics.adjustable}
    refused = {key: pair for key, pair in changed.items() if key not in adjustable}
    for key, (old, new) in refused.items():
        old, new = (_redigested(one, lambda _: "any") for one in (old, new))
        if differences({key: old}, {key: new}):
            raise JobError(
                f"The store {where} holds a different job: {_difference(key, old, new)}. Give "
                f"another store, or change only {', '.join(sorted(adjustable))}."
            )
    if refused and not accept_changes:
        key, (_, new) = next(iter(refused.items()))
        name = (
            f"your {_noun(key)} {new['function']}" if _is_function(new) else "a function of yours"
        )
        raise JobError(
            f"The store {where} holds a different job: {key}, {name}, has changed since it was "
            "written, or runs on another version of Python. Give another store. If it still "
            f"computes the same, give {ACCEPT}: the run then resumes if its replayed samples agree."
        )
    return not changed


def _difference(key: str, old: Any, new: Any) -> str:
    """Where two values differ, closely enough that it is not cut off when they are shown."""
    if _is_book(old) and _is_book(new):
        return _trade_difference(*({one["id"]: one for one in trades} for trades in (old, new)))
    if show(old).endswith("…") or show(new).endswith("…"):
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            name, pair = next(iter(differences(old, new).items()))
            return _difference(f"{key}, {name}", *pair)
        if isinstance(old, list) and isinstance(new, list):
            for k, pair in enumerate(itertools.zip_longest(old, new), 1):
                if differences({key: pair[0]}, {key: pair[1]}):
                    return _difference(f"{key}, entry {k}", *pair)
    return f"{key} is {_shown(new)} here, and {_shown(old)} there"


def _trade_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Both hold the trades by their ids."""
    found = []
    for name in {**new, **old}:
        trade = f"trade {show(name)}"
        if name not in old or name not in new:
            found.append(f"{trade} is {'new here' if name in new else 'left out here'}")
        elif old[name] != new[name]:
            changed = differences(old[name], new[name]).items()
            found += [f"in {trade}, {_difference(key, *pair)}" for key, pair in changed]
    if not found:
        here, there = next(pair for pair in zip(new, old, strict=True) if pair[0] != pair[1])
        found = [f"the order differs: trade {show(here)} stands where {show(there)} did"]
    more = f"; and {len(found) - _MOST_SHOWN:,} more" * (len(found) > _MOST_SHOWN)
    return f"contract.trades has changed: {'; '.join(found[:_MOST_SHOWN])}{more}"


def _updater(functions: Collection[Callable[..., Any]]) -> Callable[[str], str]:
    """From the digest that 0.1.0 gave one of the functions to today's. Any other is kept."""

    @functools.cache
    def current() -> dict[str | None, str]:
        present = (one for one in functions if not isinstance(one, Absent))
        return {first_digest.first_digest(one): describe(one).digest for one in present}

    return lambda old: current().get(old, old) if len(old) == first_digest.LENGTH else old


def _redigested(value: Any, change: Callable[[str], str]) -> Any:
    if _is_function(value):
        return {**value, "digest": change(value["digest"])}
    if isinstance(value, Mapping):
        return {key: _redigested(one, change) for key, one in value.items()}
    return [_redigested(one, change) for one in value] if isinstance(value, list) else value


def _noun(key: str) -> str:
    if key.startswith("parts."):
        return "class"
    return {"model.command": "command", "model.url": "server"}.get(key, "function")


def _is_function(value: Any) -> bool:
    return isinstance(value, Mapping) and "digest" in value


def _is_book(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else None
    return isinstance(first, Mapping) and {"id", "quantity"} <= first.keys()


def _shown(value: Any) -> str:
    return "left out" if value is None else show(value)
