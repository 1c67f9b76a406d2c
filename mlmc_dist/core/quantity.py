"""How a sampler hands over the quantity itself, sample by sample, for statistics of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.problem import LevelSampler
from mlmc_dist.core.reductions import PackedCodec, register
from mlmc_dist.core.sampler import Sampler

VALUES = "values of the quantity"
"""The name of `Values` among a batch's outputs. No output of a user's can have it."""

_LARGEST = 1e74  # as for moments, which sum fourth powers


@runtime_checkable
class HasQuantity(Protocol):
    """A sampler of a problem that has statistics."""

    def quantity(self) -> LevelSampler:
        """The sampler whose outputs end with `VALUES`, and whose price is their mean.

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

    A side may have several parts, such as antithetic paths, or the halves of an inner sample. A
    function of the quantity is then averaged over them.
    """

    fine: Doubles
    """By part and sample."""
    coarse: Doubles
    """Likewise; it has no parts if the term has no coarse level."""

    @classmethod
    def of(cls, fine: Doubles, *coarse: Doubles) -> Self:
        """From one fine part, and any number of coarse ones."""
        if np.ndim(fine) != 1:
            raise ValueError(
                "statistics are of one number, and the model returns a vector. Return the "
                "component that you want, or remove the table [statistics]"
            )
        sides = np.array([fine, *coarse], np.float64)
        return cls(sides[:1], sides[1:])

    @property
    def samples(self) -> int:
        return int(self.fine.shape[1])

    @property
    def parts(self) -> Doubles:
        return np.concatenate([self.fine, self.coarse])

    @property
    def weights(self) -> Doubles:
        """Of each of the `parts` in a correction."""
        fine, coarse = len(self.fine), len(self.coarse)
        return np.array([1 / fine] * fine + [-1 / (coarse or 1)] * coarse)

    @property
    def codec(self) -> str:
        return ValuesCodec.name

    def merge(self, other: "Values") -> "Values":
        if not (self.samples and other.samples):
            return self if self.samples else other
        return Values(_joined(self.fine, other.fine), _joined(self.coarse, other.coarse))

    def is_finite(self) -> bool:
        return bool(abs(self.parts).max(initial=0.0) < _LARGEST)


NO_VALUES = Values(np.empty((1, 0)), np.empty((0, 0)))


def _joined(a: Doubles, b: Doubles) -> Doubles:
    """Repeating every part changes no average."""
    if len(a) != len(b):
        parts = math.lcm(len(a), len(b))
        a, b = (np.repeat(side, parts // len(side), axis=0) for side in (a, b))
    return np.concatenate([a, b], axis=1)


@register
class ValuesCodec(PackedCodec):
    name = "values"
    tables_per_row = 2

    def tables(self, row: Values) -> list[Doubles]:
        return [row.fine, row.coarse]

    def row(self, tables: Sequence[Doubles]) -> Values:
        return Values(*tables)
