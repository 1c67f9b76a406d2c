"""Normal equations as a band: `band[i, t]` is the entry (i, i + t) of a symmetric matrix."""

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel

_DEPENDENT = 1e-13  # of its diagonal entry: a smaller pivot is rounding error


@kernel
def solve(band: Doubles, right: Doubles, solution: Doubles) -> None:
    """Gaussian elimination in place. An unknown that the earlier ones explain is set to 0."""
    size, width = band.shape
    for i in range(size):
        solution[i] = _DEPENDENT * band[i, 0]
    for i in range(size):
        row = band[i]
        if row[0] <= solution[i]:
            row[0] = 0.0
            continue
        for t in range(1, min(width, size - i)):
            factor, source, target = row[t] / row[0], row[t:], band[i + t]
            right[i + t] -= factor * right[i]
            for s in range(source.size):
                target[s] -= factor * source[s]
    for i in range(size - 1, -1, -1):
        row, rest = band[i], right[i]
        for t in range(1, min(width, size - i)):
            rest -= row[t] * solution[i + t]
        solution[i] = 0.0 if row[0] == 0.0 else rest / row[0]
