"""A payoff that is a simple function of one price, so that a book can pay many in one kernel."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.market import Simulation


class Struck(NamedTuple):
    """Pays at maturity, on the price X:

    `option` × max(sign (X − strike), 0) + `forward` × (X − strike) + `cash` × [X beyond the strike]
    """

    price: Callable[[Simulation], Doubles]
    """Records X, by path. On dates it must read the paths' values alone, and cache nothing."""
    key: Hashable
    """Contracts of one maturity on the same assets have the same X if they have the same key."""
    strike: float
    sign: float = 1.0
    option: float = 0.0
    forward: float = 0.0
    cash: float = 0.0
