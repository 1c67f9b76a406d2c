"""What many pieces share, such as a sampler: pickled once, and if large sent once to a worker."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.pickling import dumps
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.tasks import load

_LARGE = 2**15  # bytes. A grid has thousands of small samplers, which a worker need not keep.
_MOST_BYTES = 2**28  # of payloads; beyond that, those that were used longest ago are dropped
_LEAST_KEPT = 8  # however large they are, since several lanes take turns


class Packed(NamedTuple):
    """Pieces as they travel: each has a label in place of its `shared`."""

    pieces: Mapping[int, Work]
    payloads: Mapping[int, bytes]
    """By label, those that the worker is not known to have."""
    dropped: frozenset[int]
    """The labels that it need no longer keep."""

    @property
    def large(self) -> set[int]:
        return {label for label, payload in self.payloads.items() if len(payload) >= _LARGE}

    def unpack(self, kept: dict[int, Any]) -> dict[int, Work] | None:
        """On the worker, which keeps the large payloads in `kept`. None if it lacks one."""
        known = kept.copy()
        known |= {k: load(payload) for k, payload in self.payloads.items() if k not in known}
        kept |= {label: known[label] for label in self.large}
        for label in self.dropped:
            kept.pop(label, None)
        if any(work.shared not in known for work in self.pieces.values()):
            return None
        return {k: work._replace(shared=known[work.shared]) for k, work in self.pieces.items()}


class _Cached(NamedTuple):
    shared: Any
    """Held, so that no other object takes its id."""
    label: int
    payload: bytes


class Packer:
    def __init__(self) -> None:
        self._cache: dict[int, _Cached] = {}  # by id, the one that was used last at the end
        self._labels: set[int] = set()
        self._numbers = itertools.count()
        self._bytes = 0

    def pack(self, pieces: Mapping[int, Work], kept: set[int]) -> Packed:
        """`kept` has the labels that the worker is known to have. The dropped ones leave it."""
        labelled, payloads = {}, {}
        for number, work in pieces.items():
            _, label, payload = self._cached(work.shared)
            labelled[number] = work._replace(shared=label)
            if label not in kept:
                payloads[label] = payload
        kept -= (dropped := frozenset(kept - self._labels))
        return Packed(labelled, payloads, dropped)

    def _cached(self, shared: Any) -> _Cached:
        if (found := self._cache.pop(id(shared), None)) is None:
            found = _Cached(shared, next(self._numbers), pickled(shared))
            self._labels.add(found.label)
            self._bytes += len(found.payload)
        self._cache[id(shared)] = found
        while self._bytes > _MOST_BYTES and len(self._cache) > _LEAST_KEPT:
            oldest = self._cache.pop(next(iter(self._cache)))
            self._labels.remove(oldest.label)
            self._bytes -= len(oldest.payload)
        return found


def pickled(value: Any) -> bytes:
    try:
        return dumps(value)
    except Exception as error:
        raise JobError(
            f"The job cannot be sent to workers ({error}). "
            "Keep open files, locks and connections out of your functions' reach."
        ) from error
