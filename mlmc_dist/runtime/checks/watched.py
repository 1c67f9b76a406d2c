"""Watching what users' functions return while a sampler runs, whatever kind of sampler it is."""

import contextlib
import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mlmc_dist.core.agreement import count_differences
from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.pickling import Pickler
from mlmc_dist.core.sampler import Sampler

Functions = Sequence[Callable[..., Any]]
Part = TypeVar("Part")

_MOST_CALLS = 16  # that are recorded in one batch


@dataclass
class Record:
    """What the watched functions did in one batch."""

    calls: int = 0
    values: list[Doubles] = field(default_factory=list)
    left_rng_alone: bool = False
    """One was handed a generator, and took nothing from it."""
    heeds_order: bool = False
    """One gave a path another result when the paths came in another order."""


@dataclass(frozen=True)
class _Watched:
    function: Callable[..., Any]
    record: Record
    by_path: bool

    def __call__(self, *arguments: Any) -> Any:
        self.record.calls += 1
        if self.record.calls > _MOST_CALLS:
            return self.function(*arguments)
        *others, last = arguments
        reordered = None
        if self.by_path:
            reordered = list(_arrays_in(self.function(*others, np.array(last[..., ::-1]))))
        before = _states(arguments)
        returned = self.function(*arguments)
        self.record.left_rng_alone |= bool(before) and before == _states(arguments)
        self.record.values += (values := list(_arrays_in(returned)))
        if reordered is not None:
            restored = [x[..., ::-1] if x.shape[-1:] == last.shape[-1:] else x for x in reordered]
            self.record.heeds_order |= count_differences(values, restored) > 0
        return returned


def watching(
    sampler: Sampler, functions: Functions, watched: Functions, by_path: bool
) -> tuple[Sampler, Record]:
    """A copy of the sampler that calls the very same functions, and a record of the `watched`.

    `by_path` says that their last argument, and their results, have paths along the last axis.
    """
    record, (pickled, _) = Record(), _without(sampler, functions)

    class Substituting(pickle.Unpickler):
        def persistent_load(self, index: int) -> Callable[..., Any]:
            is_watched = any(functions[index] is one for one in watched)
            return _Watched(functions[index], record, by_path) if is_watched else functions[index]

    return Substituting(io.BytesIO(pickled)).load(), record


def used_by(sampler: Sampler, functions: Functions) -> Functions:
    return [functions[index] for index in sorted(_without(sampler, functions)[1])]


def held_by(samplers: Iterable[Any], functions: Functions, kind: type[Part]) -> list[Part]:
    """The objects of a kind in the samplers, however deep in others those are wrapped."""
    skipped, found = set(map(id, functions)), dict[int, Part]()

    class Searching(Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, kind):
                found[id(value)] = value
            return 0 if id(value) in skipped else None

    with contextlib.suppress(Exception):  # sending them to a worker will fail too, and say why
        Searching(io.BytesIO()).dump(list(samplers))
    return list(found.values())


def _without(sampler: Sampler, functions: Functions) -> tuple[bytes, set[int]]:
    """The sampler pickled with an index in place of each function, and the indices that it has."""
    indices, found = {id(function): k for k, function in enumerate(functions)}, set[int]()

    class Omitting(Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if (index := indices.get(id(value))) is not None:
                found.add(index)
            return index

    Omitting(buffer := io.BytesIO()).dump(sampler)
    return buffer.getvalue(), found


def _states(arguments: Sequence[Any]) -> list[bytes]:
    """A generator's pickle holds its state, and how many others it has spawned."""
    return [pickle.dumps(x) for x in arguments if isinstance(x, np.random.Generator)]


def _arrays_in(value: Any) -> Iterator[Doubles]:
    """Copies of the numbers in a result, however it is nested."""
    if isinstance(value, Mapping):
        value = tuple(value.values())
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        for member in value:
            yield from _arrays_in(member)
    elif (array := np.asarray(value)).dtype.kind in "biuf":
        yield array.astype(np.float64)
