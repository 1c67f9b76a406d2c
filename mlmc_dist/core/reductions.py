"""Reductions: what a batch returns for one output, and how two of them merge.

The ledger, the tasks and the store know a reduction by this protocol alone.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self, TypeVar

from mlmc_dist.core.arrays import Arrays


class Reduction(Protocol):
    """A summary of some samples, whose size does not grow with their number."""

    @property
    def samples(self) -> int: ...

    def merge(self, other: Self) -> Self:
        """The summary of these samples and of the other's, which come after them."""

    def is_finite(self) -> bool: ...


class Codec(Protocol):
    """How a checkpoint holds the reductions of one kind: as arrays with a row for each."""

    name: ClassVar[str]
    reduction: ClassVar[type[Any]]
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]]
    """Of each array. No other codec has an array of the same name."""

    def encode(self, rows: Sequence[Any]) -> Arrays: ...

    def decode(self, arrays: Arrays) -> Sequence[Reduction]: ...


Tally = Mapping[str, Reduction]
"""The reduction of each named output of a sampler. The first counts every sample of the batch."""


def samples_in(tally: Tally) -> int:
    return next(iter(tally.values())).samples if tally else 0


def merge_tallies(earlier: Tally, later: Tally) -> Tally:
    merged = dict(earlier)
    for name, reduction in later.items():
        merged[name] = merged[name].merge(reduction) if name in merged else reduction
    return merged


CODECS: dict[str, Codec] = {}

_Codec = TypeVar("_Codec", bound=type[Codec])


def register(codec: _Codec) -> _Codec:
    CODECS[codec.name] = codec()
    return codec
