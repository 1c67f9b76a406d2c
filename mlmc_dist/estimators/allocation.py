"""How to share samples among levels: in proportion to √(V/C)."""

import math
from collections.abc import Collection, Sequence

_ITERATIONS = 20


def difficulty(variances: Sequence[float], costs: Sequence[float]) -> float:
    """Σ √(V C). Its square is the least possible product of an estimator's variance and cost."""
    return math.fsum(math.sqrt(v * c) for v, c in zip(variances, costs, strict=True))


def for_variance(
    variances: Sequence[float], costs: Sequence[float], target: float, unseen: Sequence[float] = ()
) -> list[float]:
    """Cheap sample counts N for which Σ (V + U/N) / N is `target`, with U for unseen events.

    Without those it is Inui's eq. (7). With them that is iterated, and each step halves the error
    in log N at least.
    """
    unseen = unseen or [0.0] * len(variances)
    counts = [1.0] * len(variances)
    for _ in range(_ITERATIONS):
        whole = [v + u / n for v, u, n in zip(variances, unseen, counts, strict=True)]
        total = difficulty(whole, costs)
        best = [math.sqrt(v / c) * total / target for v, c in zip(whole, costs, strict=True)]
        counts = [math.sqrt(a * b) or 1.0 for a, b in zip(counts, best, strict=True)]
    return best


def on_top(
    variances: Sequence[float],
    costs: Sequence[float],
    target: float,
    unseen: Sequence[float],
    have: Sequence[int],
    spared: Collection[int] = (),
) -> list[float]:
    """Likewise, with no fewer than the levels `have`, and no more on those that are `spared`.

    The counts are infinite where that cannot be done.
    """
    counts, free = list(map(float, have)), [k for k in range(len(have)) if k not in spared]
    while free:
        fixed = (k for k in range(len(have)) if k not in free)
        left = target - sum((variances[k] + unseen[k] / have[k]) / have[k] for k in fixed)
        if not left > 0:
            return [math.inf] * len(have)
        v, c, u = ([column[k] for k in free] for column in (variances, costs, unseen))
        best = dict(zip(free, for_variance(v, c, left, u), strict=True))
        if free == (free := [k for k in best if best[k] > have[k]]):
            return [best.get(k, n) for k, n in enumerate(counts)]
    return counts


def for_budget(variances: Sequence[float], costs: Sequence[float], budget: float) -> list[int]:
    """The sample counts of least variance that cost `budget` (Inui, eq. 8); at least 2 each."""
    total = difficulty(variances, costs)
    if not total > 0:  # no variance was seen, so no level deserves more than another
        return [max(2, math.ceil(budget / len(costs) / cost)) for cost in costs]
    shares = (math.sqrt(v / c) / total for v, c in zip(variances, costs, strict=True))
    return [max(2, math.ceil(budget * share)) for share in shares]
