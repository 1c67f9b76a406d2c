"""Rates of convergence, as powers of the time step h: mean h^α, variance h^β, cost h^−γ."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mlmc_dist.estimators.levels import Level


class Rates(NamedTuple):
    """NaN where a rate is not known."""

    alpha: float = math.nan
    beta: float = math.nan
    gamma: float = math.nan

    def otherwise(self, fallback: "Rates") -> "Rates":
        return Rates(*(b if math.isnan(a) else a for a, b in zip(self, fallback, strict=True)))


def decay(levels: Sequence[Level], size: Callable[[Level], float], refinement: int) -> float:
    """The least-squares slope of −log(size) against log(1/h), over levels of positive size."""
    points = [(one.term.fine, math.log(y, refinement)) for one in levels if (y := size(one)) > 0]
    if len(points) < 2:
        return math.nan
    centre = sum(x for x, _ in points) / len(points)
    return sum((centre - x) * y for x, y in points) / sum((x - centre) ** 2 for x, _ in points)


def bias_beyond(level: Level, size: float, alpha: float, refinement: int) -> float:
    """The bias on a correction's fine level, if its mean has this `size` and bias goes as h^α."""
    gap = level.term.fine - (level.term.coarse or 0)
    return size / math.expm1(min(alpha * gap * math.log(refinement), 700))


def fit(corrections: Sequence[Level], refinement: int) -> Rates:
    """Corrections that skip levels are first scaled as first-order ones would be."""

    def per_level(size: Callable[[Level], float]) -> float:
        return decay(
            corrections, lambda one: bias_beyond(one, size(one), 1, refinement), refinement
        )

    return Rates(
        per_level(lambda level: abs(level.mean)),
        per_level(lambda level: level.moments.correction.variance),
        -decay(corrections, lambda level: level.sample_cost, refinement),
    )
