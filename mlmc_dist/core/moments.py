"""Mergeable moments: a count, a mean, and centred sums to the fourth order."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mlmc_dist.core.arrays import Arrays, Doubles
from mlmc_dist.core.compiled import inline, summing
from mlmc_dist.core.reductions import Tally, register
from mlmc_dist.core.replicates import replicate_means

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


class Moments(NamedTuple):
    """`m2`, `m3` and `m4` are sums of powers of the distance from the mean."""

    samples: int = 0
    mean: float = 0.0
    m2: float = 0.0
    m3: float = 0.0
    m4: float = 0.0

    @classmethod
    def of(cls, values: Doubles) -> Self:
        running = np.zeros(5)
        accumulate(np.ascontiguousarray(values, np.float64), len(values), running)
        return cls.from_running(running)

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

    @property
    def variance(self) -> float:
        """The unbiased variance of one sample."""
        return self.m2 / (self.samples - 1) if self.samples > 1 else math.nan

    @property
    def kurtosis(self) -> float:
        """3 for a normal distribution; NaN where the samples are all alike."""
        return self.samples * (self.m4 / self.m2) / self.m2 if self.m2 > 0 else math.nan


class TermMoments(NamedTuple):
    """The moments of one output's P(fine) − P(coarse), and of each side of it."""

    correction: Moments = Moments()
    fine: Moments = Moments()
    coarse: Moments = Moments()
    replicates: tuple[float, ...] = ()
    """For quasi-random samples, the correction's mean in each randomisation."""

    @classmethod
    def of(cls, fine: Doubles, coarse: Doubles | None = None, first: int | None = None) -> Self:
        """From values by sample. Quasi-random ones give the index of the `first`."""
        gaps = fine if coarse is None else fine - coarse
        means = () if first is None else tuple(replicate_means(gaps, first).tolist())
        if coarse is None:
            return cls(alone := Moments.of(fine), alone, replicates=means)
        return cls(Moments.of(gaps), Moments.of(fine), Moments.of(coarse), means)

    @property
    def samples(self) -> int:
        return self.correction.samples

    @property
    def sides(self) -> tuple[Moments, Moments, Moments]:
        return self.correction, self.fine, self.coarse

    def scaled(self, factor: float) -> "TermMoments":
        gap, upper, lower = (side.scaled(factor) for side in self.sides)
        return TermMoments(gap, upper, lower, tuple(factor * x for x in self.replicates))

    def is_finite(self) -> bool:
        return all(math.isfinite(value) for side in self.sides for value in side)

    def merge(self, other: "TermMoments") -> "TermMoments":
        own, theirs = self.correction.samples, other.correction.samples
        if not (own and theirs):
            return self if own else other
        share, pairs = theirs / (own + theirs), zip(self.replicates, other.replicates, strict=True)
        return TermMoments(
            self.correction.merge(other.correction),
            self.fine.merge(other.fine),
            self.coarse.merge(other.coarse),
            tuple(a + share * (b - a) for a, b in pairs),
        )


@register
class MomentsCodec:
    name: ClassVar[str] = "moments"
    reduction: ClassVar[type[Any]] = TermMoments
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
            gap, upper, lower = (Moments(n, *rest) for n, rest in zip(samples, sums, strict=True))
            rows.append(
                TermMoments(gap, upper, lower, tuple(x for x in means if not math.isnan(x)))
            )
        return rows


PRICE = "price"
"""The output that every sampler has."""

COST = "counted cost"
"""The output in which samples that differ in cost each give their own."""


class Component(NamedTuple):
    """One number of a vector output."""

    output: str
    number: int

    def __str__(self) -> str:
        return f"component {self.number}" + (f" of {self.output}" if self.output != PRICE else "")


Figure = str | Component
"""A number whose mean is estimated."""


def moments_of(tally: Tally, output: Figure = PRICE) -> TermMoments:
    """A figure's moments; those of no samples, if it has none or is another kind of reduction."""
    if isinstance(output, Component):
        vector: Any = tally.get(output.output)
        found = vector and vector.component(output.number)
    else:
        found = tally.get(output)
    return found if isinstance(found, TermMoments) else _NOTHING


_NOTHING = TermMoments()
_compiled_pool = inline(pool)


@summing
def accumulate(values: Doubles, wanted: int, running: Doubles) -> None:
    """Merge values into `running` (count, mean, m2, m3, m4) until it has `wanted` of them.

    One pass sums powers of the distance from a value near the mean. That keeps the digits which
    raw powers would lose, and gives exactly zero for values that are all alike.
    """
    samples = min(values.size, wanted - int(running[0]))
    if samples <= 0:
        return
    centre = running[1] if running[0] > 0 else values[0]
    s1 = s2 = s3 = s4 = 0.0
    for i in range(samples):
        d = values[i] - centre
        square = d * d
        s1 += d
        s2 += square
        s3 += square * d
        s4 += square * square
    shift = s1 / samples
    sums = (
        centre + shift,
        s2 - shift * s1,
        s3 - shift * (3 * s2 - 2 * shift * s1),
        s4 - shift * (4 * s3 - shift * (6 * s2 - 3 * shift * s1)),
    )
    if running[0] > 0:
        so_far = (running[1], running[2], running[3], running[4])
        sums = _compiled_pool(running[0], so_far, float(samples), sums)
    running[0] += samples
    running[1], running[2], running[3], running[4] = sums
