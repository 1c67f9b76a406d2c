"""Reductions: what a batch returns for one output, and how two of them merge.

The ledger, the tasks and the store know a reduction by this protocol alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles


class Reduction(Protocol):
    """A summary of some samples, whose size does not grow with their number."""

    @property
    def samples(self) -> int: ...

    @property
    def codec(self) -> str:
        """The name of the registered `Codec` that stores it."""

    def merge(self, other: Self) -> Self:
        """The summary of these samples and of the other's, which come after them."""

    def is_finite(self) -> bool: ...


class Codec(Protocol):
    """How a checkpoint holds the reductions of one kind: as arrays with a row for each."""

    name: ClassVar[str]
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]]
    """Of each array. No other codec has an array of the same name."""

    def encode(self, rows: Sequence[Any]) -> Arrays: ...

    def decode(self, arrays: Arrays) -> Sequence[Reduction]: ...


class PackedCodec(ABC):
    """Each row is a few two-dimensional tables. One array has all their shapes, and another all
    their numbers, end to end."""

    name: ClassVar[str]
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]]
    tables_per_row: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls.dimensions = {
            f"{cls.name}_shapes": (f"{cls.name}_array", f"{cls.name}_axis"),
            cls.name: (f"{cls.name}_number",),
        }

    @abstractmethod
    def tables(self, row: Any) -> Sequence[Doubles]: ...

    @abstractmethod
    def row(self, tables: Sequence[Doubles]) -> Any: ...

    def encode(self, rows: Sequence[Any]) -> Arrays:
        shapes, numbers = [], bytearray()
        for row in rows:  # one at a time, since a long vector's tables are copies
            for table in self.tables(row):
                shapes.append(table.shape)
                numbers += np.asarray(table, np.float64).tobytes()
        return {f"{self.name}_shapes": np.array(shapes), self.name: np.frombuffer(numbers)}

    def decode(self, arrays: Arrays) -> list[Any]:
        shapes, group = arrays[f"{self.name}_shapes"], self.tables_per_row
        pieces = np.split(arrays[self.name], np.cumsum(shapes.prod(axis=1))[:-1])
        tables = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        return [self.row(tables[k : k + group]) for k in range(0, len(tables), group)]


SufficientStats = Mapping[str, Reduction]
"""The reduction of each named output of a sampler. The first counts every sample of the batch."""


def samples_in(stats: SufficientStats) -> int:
    return next(iter(stats.values())).samples if stats else 0


def merge_stats(earlier: SufficientStats, later: SufficientStats) -> SufficientStats:
    merged = dict(earlier)
    for name, reduction in later.items():
        merged[name] = merged[name].merge(reduction) if name in merged else reduction
    return merged


CODECS: dict[str, Codec] = {}

_Codec = TypeVar("_Codec", bound=type[Codec])


def register(codec: _Codec) -> _Codec:
    CODECS[codec.name] = codec()
    return codec
