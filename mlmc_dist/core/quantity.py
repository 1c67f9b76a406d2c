"""How a sampler hands over the quantity itself, sample by sample, for statistics of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles
from mlmc_dist.core.problem import LevelSampler
from mlmc_dist.core.reductions import register
from mlmc_dist.core.sampler import Sampler

VALUES = "values of the quantity"
"""The name of `Values` in a tally. No output of a user's can have it."""

_LARGEST = 1e74  # as for moments, which sum fourth powers


@runtime_checkable
class HasQuantity(Protocol):
    """A sampler of a problem that has statistics."""

    def quantity(self) -> LevelSampler:
        """The sampler whose tallies end with `VALUES`, and whose price is their mean.

        A level's values must have one distribution, whether fine or coarse, which tends to the
        quantity's. So they hold no smoothing, control or mean of antithetic paths.
        """


@runtime_checkable
class Focusing(Protocol):
    """A sampler of the quantity that takes more care over values near a threshold."""

    def focused(self, thresholds: tuple[float, ...]) -> Sampler:
        """With the same costs. Samples for different thresholds never join one sum."""


@dataclass(frozen=True, eq=False)
class Values:
    """Samples as they are. Whoever asks for them bounds their number, or reduces them further.

    A sample of g's correction is g(fine) less the mean of g over its coarse values. A sampler
    with several fine values, such as antithetic paths, gives one of them.
    """

    sides: Doubles
    """By side and sample: the fine values, and then none, one or several rows of coarse ones."""

    @classmethod
    def of(cls, fine: Doubles, *coarse: Doubles) -> Self:
        if np.ndim(fine) != 1:
            raise ValueError(
                "statistics are of one number, and the model returns a vector. Return the "
                "component that you want, or remove the table [statistics]"
            )
        return cls(np.array([fine, *coarse], np.float64))

    @property
    def samples(self) -> int:
        return int(self.sides.shape[1])

    def merge(self, other: "Values") -> "Values":
        if not (self.samples and other.samples):
            return self if self.samples else other
        return Values(np.concatenate([self.sides, other.sides], axis=1))

    def is_finite(self) -> bool:
        return bool(abs(self.sides).max(initial=0.0) < _LARGEST)


@register
class ValuesCodec:
    name: ClassVar[str] = "values"
    reduction: ClassVar[type[Any]] = Values
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "values_shape": ("values_row", "values_axis"),
        "values": ("value",),
    }

    def encode(self, rows: Sequence[Values]) -> Arrays:
        return {
            "values_shape": np.array([row.sides.shape for row in rows], np.int64),
            "values": np.concatenate([row.sides.ravel() for row in rows]),
        }

    def decode(self, arrays: Arrays) -> list[Values]:
        shapes = arrays["values_shape"]
        pieces = np.split(arrays["values"], np.cumsum(shapes.prod(axis=1))[:-1])
        return [Values(piece.reshape(shape)) for piece, shape in zip(pieces, shapes, strict=True)]
