"""How to share samples among levels: in proportion to √(V/C)."""

import math
from collections.abc import Sequence


def difficulty(variances: Sequence[float], costs: Sequence[float]) -> float:
    """Σ √(V C). Its square is the least possible product of an estimator's variance and cost."""
    return math.fsum(math.sqrt(v * c) for v, c in zip(variances, costs, strict=True))


def for_variance(variances: Sequence[float], costs: Sequence[float], target: float) -> list[float]:
    """The cheapest sample counts that give the estimator a variance of `target` (Inui, eq. 7)."""
    total = difficulty(variances, costs)
    return [math.sqrt(v / c) * total / target for v, c in zip(variances, costs, strict=True)]


def for_budget(variances: Sequence[float], costs: Sequence[float], budget: float) -> list[int]:
    """The sample counts of least variance that cost `budget` (Inui, eq. 8); at least 2 each."""
    total = difficulty(variances, costs)
    if not total > 0:  # no variance was seen, so no level deserves more than another
        return [max(2, math.ceil(budget / len(costs) / cost)) for cost in costs]
    shares = (math.sqrt(v / c) / total for v, c in zip(variances, costs, strict=True))
    return [max(2, math.ceil(budget * share)) for share in shares]
