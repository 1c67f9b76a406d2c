"""Mergeable moments, of a number or of a vector: a count, a mean, and centred sums to order 4."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles
from mlmc_dist.core.compiled import inline, inline_summing, summing
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.reductions import PackedCodec, SufficientStats, register
from mlmc_dist.core.terms import REPLICATES

_Sums = tuple[float, float, float, float]


def pool(m: float, a: _Sums, n: float, b: _Sums) -> _Sums:
    """The mean and centred sums of two groups together (Pébay 2008, eqs. 2.1 and 3.1)."""
    p, q = m / (m + n), n / (m + n)
    gap = b[0] - a[0]
    between = m * q * gap * gap
    return (
        a[0] + q * gap,
        a[1] + b[1] + between,
        a[2] + b[2] + gap * (between * (p - q) + 3 * (p * b[1] - q * a[1])),
        a[3]
        + b[3]
        + gap * gap * (between * (p * p - p * q + q * q) + 6 * (p * p * b[1] + q * q * a[1]))
        + 4 * gap * (p * b[2] - q * a[2]),
    )


def centred(samples: int, origin: float, powers: _Sums) -> _Sums:
    """The mean and centred sums, from sums of powers 1 to 4 of the distance from an origin."""
    s1, s2, s3, s4 = powers
    shift = s1 / samples
    return (
        origin + shift,
        s2 - shift * s1,
        s3 - shift * (3 * s2 - 2 * shift * s1),
        s4 - shift * (4 * s3 - shift * (6 * s2 - 3 * shift * s1)),
    )


class Moments(NamedTuple):
    """`m2`, `m3` and `m4` are sums of powers of the distance from the mean.

    For a vector, they and the mean are arrays by component, which the same formulas serve.
    """

    samples: int = 0
    mean: float = 0.0
    m2: float = 0.0
    m3: float = 0.0
    m4: float = 0.0

    @classmethod
    def of(cls, values: Doubles) -> Self:
        """From values by sample, or by component and sample."""
        values = np.ascontiguousarray(values, np.float64)
        if values.ndim == 1:
            accumulate(values, len(values), running := np.zeros(5))
            return cls.from_running(running)
        moved = values - values[:, :1]  # so that values which are all alike have no variance at all
        shift = moved.mean(axis=1)
        moved -= shift[:, None]
        squares = moved * moved
        sums = (x.sum(axis=1) for x in (squares, squares * moved, squares * squares))
        return cls(values.shape[1], values[:, 0] + shift, *sums)

    @classmethod
    def from_running(cls, running: Doubles) -> Self:
        """Read the array that `accumulate` keeps."""
        samples, *sums = running.tolist()
        return cls(int(samples), *sums)

    def merge(self, other: "Moments") -> "Moments":
        if not (self.samples and other.samples):
            return self if self.samples else other
        sums = pool(self.samples, self[1:], other.samples, other[1:])
        return Moments(self.samples + other.samples, *sums)

    def scaled(self, factor: float) -> "Moments":
        """Those of the samples times a factor."""
        square = factor * factor
        sums = square * self.m2, factor * square * self.m3, square * square * self.m4
        return Moments(self.samples, factor * self.mean, *sums)

    def component(self, index: int) -> "Moments":
        sums: Any = self[1:]
        return Moments(self.samples, *(x.item(index) for x in sums)) if self.samples else self

    @property
    def variance(self) -> float:
        """The unbiased variance of one sample."""
        return self.m2 / (self.samples - 1) if self.samples > 1 else math.nan

    @property
    def kurtosis(self) -> float:
        """Of a number: 3 for a normal distribution; NaN where the samples are all alike."""
        return self.samples * (self.m4 / self.m2) / self.m2 if self.m2 > 0 else math.nan


class TermMoments(NamedTuple):
    """An output's reduction: the `Moments` of P(fine) − P(coarse), and of each side of it."""

    correction: Moments = Moments()
    fine: Moments = Moments()
    coarse: Moments = Moments()
    replicates: tuple[float, ...] = ()
    """For quasi-random samples, the correction's mean in each randomisation. That of a long
    vector is the number 0 until it has a sample, which spares most merges most of their work."""

    @classmethod
    def of(cls, fine: Doubles, coarse: Doubles | None = None) -> Self:
        """From pseudo-random values, with the samples along the last axis."""
        sides = [fine] if coarse is None else [fine - coarse, fine, coarse]
        return cls.from_sides([Moments.of(side) for side in sides])

    @classmethod
    def of_one(cls, values: Sequence[Any], index: int | None = None) -> Self:
        """From one sample's fine value and any coarse one. A quasi-random sample gives its index,
        and counts in its own randomisation alone. So whole points merge to the right means."""
        sides = [values[0] - values[1], *values] if len(values) > 1 else values
        zero, means = sides[0] - sides[0], []
        if index is not None:
            means = [0.0] * REPLICATES
            means[index % REPLICATES] = REPLICATES * sides[0]
        return cls.from_sides([Moments(1, x, zero, zero, zero) for x in sides], means)

    @classmethod
    def from_sides(cls, sides: Sequence[Moments], replicates: Any = ()) -> Self:
        """From all three, or from the fine side alone where the term has no coarse level."""
        gap, fine, coarse = sides if len(sides) > 1 else (*sides, *sides, Moments())
        return cls(gap, fine, coarse, tuple(replicates))

    @property
    def samples(self) -> int:
        return self.correction.samples

    @property
    def sides(self) -> tuple[Moments, Moments, Moments]:
        return self.correction, self.fine, self.coarse

    @property
    def size(self) -> int:
        """How many components a vector has; 0 for a number."""
        mean: Any = self.correction.mean
        return len(mean) if isinstance(mean, np.ndarray) else 0

    @property
    def codec(self) -> str:
        return VectorCodec.name if self.size else MomentsCodec.name

    def component(self, index: int) -> "TermMoments":
        means: Any = self.replicates
        sides = [side.component(index) for side in self.sides]
        return self.from_sides(
            sides, (x.item(index) if isinstance(x, np.ndarray) else x for x in means)
        )

    def scaled(self, factor: float) -> "TermMoments":
        sides = [side.scaled(factor) for side in self.sides]
        return self.from_sides(sides, (factor * x for x in self.replicates))

    def is_finite(self) -> bool:
        is_finite: Any = (lambda x: np.isfinite(x).all()) if self.size else math.isfinite
        return all(is_finite(value) for side in self.sides for value in side)

    def merge(self, other: "TermMoments") -> "TermMoments":
        own, theirs = self.correction.samples, other.correction.samples
        if not (own and theirs):
            return self if own else other
        if size := self.size:
            check_sizes(size, other.size)
        share, pairs = theirs / (own + theirs), zip(self.replicates, other.replicates, strict=True)
        gap = self.correction.merge(other.correction)
        is_alone = self.fine is self.correction and other.fine is other.correction
        return TermMoments(
            gap,
            gap if is_alone else self.fine.merge(other.fine),
            self.coarse.merge(other.coarse),
            tuple([a + share * (b - a) for a, b in pairs]),
        )


def check_sizes(*sizes: int) -> None:
    if len(set(sizes)) > 1:
        raise SamplingError(
            f"A vector had {min(sizes)} values in one sample and {max(sizes)} in another. Return "
            "as many on every level, such as the solution at fixed points."
        )


PRICE = "price"
"""The output that every sampler has."""

COST = "counted cost"
"""The output in which samples that differ in cost each give their own."""

INNER_NOISE = "inner noise"
"""The output in which a nested sample gives the difference of two estimates of one scenario."""

DIAGNOSTICS = (COST, INNER_NOISE)
"""Outputs whose means are no result."""


class Component(NamedTuple):
    """One number of a vector output."""

    output: str
    number: int

    def __str__(self) -> str:
        return f"component {self.number}" + (f" of {self.output}" if self.output != PRICE else "")


QoI = str | Component
"""A number whose mean is estimated."""

_NOTHING = TermMoments()


def moments_of(stats: SufficientStats, output: QoI = PRICE) -> TermMoments:
    """A number's moments; those of no samples, if it has none or the output is no number."""
    found = stats.get(output.output if isinstance(output, Component) else output)
    if not isinstance(found, TermMoments):
        return _NOTHING
    if isinstance(output, Component):
        return found.component(output.number)
    return _NOTHING if found.size else found


def vectors_of(stats: SufficientStats) -> dict[str, TermMoments]:
    return {name: one for name, one in stats.items() if isinstance(one, TermMoments) and one.size}


def quantities_of(stats: SufficientStats) -> Iterator[QoI]:
    """Every number whose mean these estimate."""
    for name, one in stats.items():
        if isinstance(one, TermMoments) and name not in DIAGNOSTICS:
            yield from (Component(name, k) for k in range(one.size)) if one.size else [name]


@register
class MomentsCodec:
    name: ClassVar[str] = "moments"
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "samples": ("row", "side"),
        "sums": ("row", "side", "order"),
        "replicates": ("row", "randomisation"),
    }

    def encode(self, rows: Sequence[TermMoments]) -> Arrays:
        sides = [side for row in rows for side in row.sides]
        blank = (math.nan,) * max((len(row.replicates) for row in rows), default=0)
        replicates = np.array([row.replicates or blank for row in rows])
        return {
            "samples": np.array([side.samples for side in sides], np.int64).reshape(-1, 3),
            "sums": np.array([side[1:] for side in sides], np.float64).reshape(-1, 3, 4),
            "replicates": replicates.reshape(len(rows), len(blank)),
        }

    def decode(self, arrays: Arrays) -> list[TermMoments]:
        rows, columns = [], (arrays[name].tolist() for name in self.dimensions)
        for samples, sums, means in zip(*columns, strict=True):
            sides = [Moments(n, *rest) for n, rest in zip(samples, sums, strict=True)]
            rows.append(TermMoments.from_sides(sides, (x for x in means if not math.isnan(x))))
        return rows


@register
class VectorCodec(PackedCodec):
    """The count; the sums by order and side, and by component; and the replicates."""

    name = "array_moments"
    tables_per_row = 3

    def tables(self, row: TermMoments) -> list[Doubles]:
        sides = row.sides if row.coarse.samples else row.sides[:1]
        sums = [side[order] for order in range(1, 5) for side in sides]
        means = [np.broadcast_to(x, row.size) for x in row.replicates]
        tables = (np.reshape(x, (-1, row.size)) for x in (sums, means))
        return [np.full((1, 1), float(row.samples)), *tables]

    def row(self, tables: Sequence[Doubles]) -> TermMoments:
        samples, sums, replicates = tables
        sides = sums.reshape(4, -1, sums.shape[1]).swapaxes(0, 1)
        return TermMoments.from_sides([Moments(int(samples.item()), *x) for x in sides], replicates)


_compiled_pool, _compiled_centred = inline(pool), inline_summing(centred)


@inline_summing
def power_sums(values: Doubles, samples: int, origin: float) -> _Sums:
    """Of the first values' distances from an origin that is near their mean.

    That keeps the digits which raw powers would lose, and gives exactly zero for values that are
    all alike.
    """
    s1 = s2 = s3 = s4 = 0.0
    for i in range(samples):
        d = values[i] - origin
        square = d * d
        s1 += d
        s2 += square
        s3 += square * d
        s4 += square * square
    return s1, s2, s3, s4


@summing
def accumulate(values: Doubles, wanted: int, running: Doubles) -> None:
    """Merge values into `running` (count, mean, m2, m3, m4) until it has `wanted` of them."""
    samples = min(values.size, wanted - int(running[0]))
    if samples <= 0:
        return
    origin = running[1] if running[0] > 0 else values[0]
    sums = _compiled_centred(samples, origin, power_sums(values, samples, origin))
    if running[0] > 0:
        so_far = (running[1], running[2], running[3], running[4])
        sums = _compiled_pool(running[0], so_far, float(samples), sums)
    running[0] += samples
    running[1], running[2], running[3], running[4] = sums
