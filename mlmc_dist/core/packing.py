"""How a checkpoint holds reductions whose rows differ in size."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles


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
        tables = [table for row in rows for table in self.tables(row)]
        shapes = np.array([table.shape for table in tables], np.int64)
        numbers = np.concatenate([table.ravel() for table in tables])
        return {f"{self.name}_shapes": shapes, self.name: numbers}

    def decode(self, arrays: Arrays) -> list[Any]:
        shapes, group = arrays[f"{self.name}_shapes"], self.tables_per_row
        pieces = np.split(arrays[self.name], np.cumsum(shapes.prod(axis=1))[:-1])
        tables = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        return [self.row(tables[k : k + group]) for k in range(0, len(tables), group)]
