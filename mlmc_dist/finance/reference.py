"""The exact price, where a formula exists. It is shown beside an estimate, and never used in it."""

import math

import numpy as np

from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.market import Market


def exact_price(market: Market, contract: Contract) -> float | None:
    if (formula := contract.traits(market).formula) is None:
        return None
    try:
        with np.errstate(all="ignore"):
            price = float(market.discounts(contract.maturity) * formula(market))
    except ArithmeticError:  # parameters beyond the range of a double
        return None
    return price + 0.0 if math.isfinite(price) else None
