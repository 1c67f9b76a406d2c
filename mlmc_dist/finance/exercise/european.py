"""The discounted Black-Scholes value of the European option: a martingale known in closed form."""

import math

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import normal_cdf
from mlmc_dist.finance.exercise.stopping import Stopping


def european_terms(stopping: Stopping) -> Doubles:
    """What `european` needs to know of each date."""
    contract, discount = stopping.contract, stopping.discounts()[-1]
    means, deviations = (x[:, 0] for x in stopping.chain.markov.envelope(stopping.times))
    variances = (deviations[-1] ** 2 - deviations**2).clip(min=1e-300)
    growth, deviation = means[-1] - means + variances / 2, np.sqrt(variances)
    columns = (
        discount * np.exp(growth),
        discount * contract.strike,
        growth - math.log(max(contract.strike, 1e-300)),
        deviation,
        contract.sign,
    )
    return np.column_stack(np.broadcast_arrays(*columns))


def european_now(stopping: Stopping, move: float = 0.0) -> float:
    """With the spot's logarithm moved by so much; 0 where the model has no such formula."""
    if not stopping.is_lognormal:
        return 0.0
    spots, value = stopping.market.spots * math.exp(move), np.empty(1)
    european(european_terms(stopping)[0], np.log(spots), spots, value)
    return float(value[0])


@kernel
def european(terms: Doubles, logs: Doubles, prices: Doubles, value: Doubles) -> None:
    shares, cash, shift, deviation, sign = terms[0], terms[1], terms[2], terms[3], terms[4]
    slope, half = sign / deviation, sign * deviation / 2
    for i in range(value.size):  # two loops, since one would be too long to vectorise well
        value[i] = shares * prices[i] * normal_cdf((logs[i] + shift) * slope + half)
    for i in range(value.size):
        value[i] = sign * (value[i] - cash * normal_cdf((logs[i] + shift) * slope - half))
