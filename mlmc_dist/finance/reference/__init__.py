"""Exact prices, where a formula exists. They are shown beside an estimate, and never used in it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlmc_dist.core.problem import Model
from mlmc_dist.finance.contracts.american import EarlyExercise
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.models.gbm import GBM
from mlmc_dist.finance.reference.black_scholes import gbm_price
from mlmc_dist.finance.reference.finite_difference import early_exercise_price
from mlmc_dist.finance.reference.fourier import heston_price
from mlmc_dist.finance.reference.poisson_series import merton_price


def _gbm_price(model: GBM, contract: Contract) -> float | None:
    if isinstance(contract, EarlyExercise) and contract.is_one_asset(model):
        return early_exercise_price(model, contract)
    return gbm_price(model, contract)


_PRICERS: dict[str, Callable[[Any, Contract], float | None]] = {
    "gbm": _gbm_price,
    "heston": heston_price,
    "merton": merton_price,
}


def reference_price(model: Model, contract: Contract | None) -> float | None:
    """The contract's exact price under the model, or None if no formula here gives it."""
    if contract is None or model.kind not in _PRICERS:
        return None
    try:
        with np.errstate(all="ignore"):
            price = _PRICERS[model.kind](model, contract)
    except ArithmeticError:  # parameters beyond the range of a double
        return None
    return max(0.0, float(price)) if price is not None and math.isfinite(price) else None
