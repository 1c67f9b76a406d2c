"""Multilevel quasi-Monte Carlo (Giles and Waterhouse 2009).

A level's error comes from the scatter of its independent randomisations. Points are doubled
where that buys the most variance for its cost, since Sobol sets are even in powers of two.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

from mlmc_dist.core.replicates import MOST_POINTS, REPLICATES
from mlmc_dist.core.terms import Series
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.levels import Level

_HOPED_GAIN = 4  # in variance, from one doubling
_MOST_GROWTH = 32  # in one round


class Quasi(Adaptive):
    granule: ClassVar[int] = REPLICATES

    def _top_up(self, levels: Sequence[Level]) -> dict[Series, int]:
        """The greedy doublings of several rounds at once, as long as even a hopeful gain from
        each would leave the variance too large."""
        parts = [level.std_error**2 for level in self.rule.weighted(levels)]
        counts, target = [level.samples for level in levels], self._variance_target(levels)
        while sum(parts) > target:
            k = max(range(len(levels)), key=lambda k: parts[k] / counts[k] / levels[k].sample_cost)
            if counts[k] == _MOST_GROWTH * levels[k].samples:
                parts[k] = 0.0  # it may well need more, and the others need not wait for that
            elif counts[k] >= MOST_POINTS * REPLICATES // 2:
                break
            else:
                counts[k], parts[k] = 2 * counts[k], parts[k] / _HOPED_GAIN
        pairs = zip(levels, counts, strict=True)
        return {self._series(level): n for level, n in pairs if n > level.samples}

    def _cost_to_reach(
        self, target: float, variances: Sequence[float], costs: Sequence[float], have: Sequence[int]
    ) -> float:
        """If each level's error falls like 1/N from here on."""
        sizes = (v * n * c * c for v, n, c in zip(variances, have, costs, strict=True))
        hopeful = math.pow(sum(size ** (1 / 3) for size in sizes), 1.5) / math.sqrt(target)
        return min(hopeful, super()._cost_to_reach(target, variances, costs, have))
