"""The mean as a guard. Its corrections show a bias that an indicator's hide, as where no coarse
grid reaches a threshold, and a few samples of it can check a much finer grid."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.loop import Adaptive
from mlmc_dist.estimators.statistics.proxy import Proxy
from mlmc_dist.estimators.variance import Level

_LOOSER = 3  # than the statistics, as a share of the standard deviation
_LOOSEST = 0.25


class _Alarm(Robust):
    """A failed check adds every level up to its grid. For an indicator each costs as much as the
    first, so noise alone must not fail it."""

    def checked_bias(self, levels: Sequence[Level], check: Level) -> float:
        return super().checked_bias(levels, check) if self.sure_size(check) else 0.0


def guard(mean: Adaptive, first: Level, proxies: Sequence[Proxy]) -> Adaptive:
    """`first` is the first term of the mean."""
    spreads = ((x.rmse, math.sqrt(x.terms[0].fine.variance)) for x in proxies)
    share = min([_LOOSEST, *(_LOOSER * rmse / spread for rmse, spread in spreads if spread > 0)])
    rule = mean.rule if mean.rule.hierarchy.is_dear else _Alarm(mean.rule.hierarchy)
    return replace(mean, rule=rule, target=Target(share * math.sqrt(first.variance)))
