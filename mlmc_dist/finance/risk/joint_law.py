"""How far the joint law of several trades' extrema between steps may be from the true one.

Each extremum has its exact law, and `paths/joint.py` joins them by a Gaussian copula. Both sides of
a correction share that, so levels cannot show its error. Short steps keep it small.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.selection import factors_of

JOINT_STEPS = 8
_ERROR = 0.003
"""Times the steps. Against Iyengar's (1985) chance that two correlated Brownian motions both stay
above their barriers, the largest error on four steps was 0.0007, at a correlation of 0.9."""


def graded_times(time: float, steps: int) -> Doubles:
    """The first steps are the shortest, since barriers near the spots are decided in them."""
    return time * np.linspace(0, 1, steps + 1) ** 2


def joint_error(market: Market, positions: Iterable[Position], steps: int) -> float:
    """The most by which a chance that depends on several extrema is wrong.

    It is 0 where they are all one extremum, or are independent. An average's part within a step is
    too small to count.
    """
    extrema = set()
    for k, one in enumerate(positions):
        if one.quantity and (sides := _sides(one.contract)):
            price = one.assets, *(getattr(one.contract, x) for x in ("underlying", "weights"))
            shared = len(sides) == 1 and not market.traits.jump_rate
            extrema.add((factors_of(market.model, one.assets), (price, *sides) if shared else k))
    pairs = itertools.combinations((factors for factors, _ in extrema), 2)
    return _ERROR / steps * any(market.correlation[np.ix_(a, b)].any() for a, b in pairs)


def _sides(contract: Contract) -> Sequence[float]:
    """1 if it watches the maximum at all times, and −1 if the minimum."""
    if contract.observations() is not None:
        return []
    if direction := getattr(contract, "direction", None):
        return [direction]
    return [side for _, side in getattr(contract, "sides", ())]
