"""Whether corrections fall fast enough for randomised levels."""

import math
from collections.abc import Sequence
from itertools import pairwise

from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.levels import Level, corrections
from mlmc_dist.estimators.rates import decay, fit

TAIL_ORDER = 1.25
"""A level's chance falls like its cost to this power. Above 1 the expected cost is finite; so is
the variance, if a correction's own falls faster still."""

_RISE = 1.5  # in a correction's mean square, which noise does not explain
_ROUNDING = 1e-12  # of the payoff's variance


def slow_order(levels: Sequence[Level], hierarchy: Hierarchy) -> float | None:
    """β / γ on the finest levels, if it is too small beyond doubt."""
    finest = corrections(levels)[-3:]
    if len(finest) < 3 or _square(finest[-1]) < _rounding(finest[-1]):
        return None
    beta = decay(finest, _square, hierarchy.refinement)
    gamma = fit(finest, hierarchy.refinement).gamma
    noise = sum(level.moments.correction.kurtosis / level.samples for level in finest[::2])
    doubt = math.sqrt(noise) / math.log(hierarchy.refinement)  # two standard errors
    doubt *= 1 if hierarchy.variance_order is None else 4  # against theory, with heavy tails
    return beta / gamma if beta + doubt < TAIL_ORDER * gamma else None


def suits_randomising(levels: Sequence[Level], hierarchy: Hierarchy) -> bool:
    """Whether the corrections fall fast, and steadily enough to foretell the finer ones."""
    if hierarchy.exact_level is None and (hierarchy.variance_order or math.inf) <= TAIL_ORDER:
        return False
    squares = [_square(level) + _rounding(level) for level in corrections(levels)[2:]]
    rises = any(later > _RISE * earlier for earlier, later in pairwise(squares))
    return slow_order(levels, hierarchy) is None and (hierarchy.order_is_known or not rises)


def too_slow(order: str) -> str:
    return (
        f"A correction's variance falls like its cost to the power {order}, and randomised levels "
        f'need more than {TAIL_ORDER} for a finite variance and cost. Use method.kind "mlmc".'
    )


def _square(level: Level) -> float:
    return level.observed + level.mean**2


def _rounding(level: Level) -> float:
    return _ROUNDING * level.moments.fine.variance
