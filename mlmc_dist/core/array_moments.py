"""The moments of a vector output: those of each of its components, held as arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.moments import Component, Figure, Moments, TermMoments, pool
from mlmc_dist.core.packing import PackedCodec
from mlmc_dist.core.reductions import Tally, register
from mlmc_dist.core.replicates import replicate_means


@dataclass(frozen=True, eq=False)
class ArrayMoments:
    samples: int
    sums: Doubles
    """The mean, m2, m3 and m4, then by side, then by component. The sides are the correction, the
    fine value and the coarse one; a term with no coarse level has the first alone."""
    replicates: Doubles
    """The correction's mean by randomisation and component; no rows for pseudo-random samples."""

    @classmethod
    def of(cls, fine: Doubles, coarse: Doubles | None = None, first: int | None = None) -> Self:
        """From values by component and sample. Quasi-random ones give the index of the `first`."""
        sides = np.array([fine] if coarse is None else [fine - coarse, fine, coarse], np.float64)
        # From the first sample, so that values which are all alike have no variance at all.
        moved = sides - sides[..., :1]
        shift = moved.mean(axis=-1)
        moved -= shift[..., None]
        squares = moved * moved
        powers = (x.sum(axis=-1) for x in (squares, squares * moved, squares * squares))
        means = np.empty((0, len(fine))) if first is None else replicate_means(sides[0], first).T
        return cls(sides.shape[-1], np.array([sides[..., 0] + shift, *powers]), means)

    @property
    def size(self) -> int:
        return int(self.sums.shape[-1])

    @property
    def means(self) -> Doubles:
        """Of the corrections."""
        return np.asarray(self.sums[0, 0])

    @property
    def variances(self) -> Doubles:
        """Of one sample of each correction."""
        return np.asarray(self.sums[1, 0] / max(1, self.samples - 1))

    def component(self, index: int) -> TermMoments:
        sides = [Moments(self.samples, *sums) for sums in self.sums[..., index].T.tolist()]
        gap, upper, lower = sides if len(sides) > 1 else (*sides, *sides, Moments())
        return TermMoments(gap, upper, lower, tuple(self.replicates[:, index].tolist()))

    def merge(self, other: "ArrayMoments") -> "ArrayMoments":
        if not (self.samples and other.samples):
            return self if self.samples else other
        check_sizes(self.size, other.size)
        ours: Any = self.sums
        theirs: Any = other.sums
        samples = self.samples + other.samples
        means = self.replicates + other.samples / samples * (other.replicates - self.replicates)
        return ArrayMoments(
            samples, np.array(pool(self.samples, ours, other.samples, theirs)), means
        )

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.sums).all())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ArrayMoments)
            and self.samples == other.samples
            and np.array_equal(self.sums, other.sums)
            and np.array_equal(self.replicates, other.replicates)
        )

    __hash__ = None  # type: ignore[assignment]


def check_sizes(*sizes: int) -> None:
    if len(set(sizes)) > 1:
        raise SamplingError(
            f"A vector had {min(sizes)} values in one sample and {max(sizes)} in another. Return "
            "as many on every level, such as the solution at fixed points."
        )


def vectors_of(tally: Tally) -> dict[str, ArrayMoments]:
    return {name: one for name, one in tally.items() if isinstance(one, ArrayMoments)}


def figures_of(tally: Tally) -> Iterator[Figure]:
    """Every number whose mean the tally estimates."""
    for name, one in tally.items():
        if isinstance(one, TermMoments):
            yield name
        elif isinstance(one, ArrayMoments):
            yield from (Component(name, k) for k in range(one.size))


@register
class ArrayMomentsCodec(PackedCodec):
    name = "array_moments"
    reduction: ClassVar[type[Any]] = ArrayMoments
    tables_per_row = 3

    def tables(self, row: ArrayMoments) -> list[Doubles]:
        return [np.full((1, 1), float(row.samples)), row.sums.reshape(-1, row.size), row.replicates]

    def row(self, tables: Sequence[Doubles]) -> ArrayMoments:
        samples, sums, replicates = tables
        return ArrayMoments(int(samples.item()), sums.reshape(4, -1, sums.shape[1]), replicates)
