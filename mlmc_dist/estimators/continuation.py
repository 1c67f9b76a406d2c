"""The bias after a few samples of a few levels, by continuation (Collier et al. 2015, section 4).

The finest correction's mean is then mostly noise, and a level that is added for noise may cost more
than all the rest. So the last corrections are fitted together by c h^α, each by its precision, and
the bias is averaged over every α by how well it fits.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmc_dist.estimators.levels import Level, corrections
from mlmc_dist.estimators.rates import decay
from mlmc_dist.estimators.rules import Robust
from mlmc_dist.estimators.unseen import event_size

_ORDERS = np.geomspace(0.35, 2.5, 24)
_ORDER_SPREAD = 0.35  # of log α about its guess, before any mean is seen
_MISFITS = np.array([0.4, 0.3, 0.22, 0.15, 0.1])  # of the last means from the power law, as shares


class _Fit(NamedTuple):
    bias: float
    spread: float
    order: float


class Continuation(Robust):
    def first_corrections(self) -> int:
        return 2

    def cautious(self, levels: Sequence[Level]) -> list[Level]:
        """The allowance for an unseen event has already raised each variance."""
        return list(levels)

    def noise(self, level: Level) -> float:
        return level.std_error if level.std_error >= 0 else super().noise(level)

    def order(self, levels: Sequence[Level]) -> float:
        return self._fit(levels).order

    def bias(self, levels: Sequence[Level]) -> float:
        """Its root mean square, over what the samples leave open."""
        fit = self._fit(levels)
        return max(math.hypot(fit.bias, fit.spread), self._undeniable(levels))

    tested_bias = hidden_bias = bias

    def likely_bias(self, levels: Sequence[Level]) -> float:
        return max(self._fit(levels).bias, self._undeniable(levels))

    def sure_bias(self, levels: Sequence[Level]) -> float:
        fit = self._fit(levels)
        return max(fit.bias - 1.5 * fit.spread, self._undeniable(levels))

    def _undeniable(self, levels: Sequence[Level]) -> float:
        """Means that change sign, or stall, fit no power law. The last two still bound the bias."""
        sizes = [self.sure_size(level) for level in corrections(levels)[-2:]]
        return self._implied_bias(levels, sizes, self.order(levels))

    def _fit(self, levels: Sequence[Level]) -> _Fit:
        last = corrections(levels)[-len(_MISFITS) :]
        rows = tuple((x.term.fine, x.term.coarse or 0, x.mean, self.noise(x)) for x in last)
        given = None if math.isnan(self.given.alpha) else self.given.alpha
        return _fit(rows, self.hierarchy.refinement, self._guess(levels), given)

    def _guess(self, levels: Sequence[Level]) -> float:
        """A mean is no larger than the mean of the absolute values. That falls at β/2 if the
        corrections shrink, and at β if they become rarer, as those of an indicator do."""
        rarer = decay(corrections(levels)[-4:], _mean_size, self.hierarchy.refinement)
        seen = [x for x in (self.rates(levels).beta / 2, rarer) if not math.isnan(x)]
        return min(max(0.5, max(seen, default=1.0)), 2.0)


def _mean_size(level: Level) -> float:
    """The events that carry the variance: their size times their chance."""
    moments = level.moments.correction
    return moments.variance / (event_size(moments) or 1.0)


@functools.lru_cache(16)
def _fit(
    rows: tuple[tuple[int, int, float, float], ...],
    refinement: int,
    guess: float,
    given: float | None,
) -> _Fit:
    fine, coarse, means, noises = np.array(rows).reshape(-1, 4).T
    if not (unit := max(np.hypot(means, noises), default=0.0)) > 0:
        return _Fit(0.0, 0.0, given or guess)
    orders = _ORDERS if given is None else np.array([given])
    misfits = _MISFITS[-len(rows) :] * means
    means, weights = means / unit, 1 / (np.square(np.hypot(noises, misfits) / unit) + 1e-18)
    # Each correction's mean, by order and level, where the finest level's bias is 1.
    powers = orders[:, None] * math.log(refinement)
    shapes = np.exp(powers * (fine[-1] - coarse)) - np.exp(powers * (fine[-1] - fine))
    precisions = shapes**2 @ weights
    biases = shapes @ (weights * means) / precisions
    misses = (means - biases[:, None] * shapes) ** 2 @ weights
    scores = misses + (np.log(orders / guess) / _ORDER_SPREAD) ** 2
    chances = np.exp((scores.min() - scores) / 2)
    chances /= chances.sum()
    bias = chances @ biases
    spread = math.sqrt(chances @ ((biases - bias) ** 2 + 1 / precisions))
    return _Fit(float(abs(bias) * unit), float(spread * unit), float(chances @ orders))
