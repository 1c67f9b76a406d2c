"""American and Bermudan options on one lognormal asset, by explicit finite differences."""

import math

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.contracts.american import EarlyExercise
from mlmc_dist.finance.models.gbm import GBM
from mlmc_dist.finance.reference.black_scholes import black

_STEPS = 2**15
_REACH = 6.5  # standard deviations at maturity, on each side of the spot


def early_exercise_price(model: GBM, contract: EarlyExercise, steps: int = _STEPS) -> float:
    """An American price is extrapolated from two grids, since its error falls like 1/steps."""
    fine = _grid_price(model, contract, steps)
    if contract.exercise_dates():
        return fine
    return fine + (fine - _grid_price(model, contract, steps // 4)) / 3


def _grid_price(model: GBM, contract: EarlyExercise, steps: int) -> float:
    """The price with exercise at the contract's dates, or else at every step.

    The grid moves with the drift of ln S, which leaves the heat equation. At Δx² = 3σ²Δt its
    explicit scheme has the weights 1/6, 2/3 and 1/6, and is of the fourth order in Δx. Black's
    formula takes the step next to maturity, which smooths the payoff's kink. A call is priced as
    the put with spot and strike, and rate and dividend, exchanged: a put's values are bounded.
    """
    spot, strike = float(model.spots()[0]), contract.strike
    rate, dividend = model.rate, float(model.each(model.dividend)[0])
    if contract.right == "call":
        spot, strike, rate, dividend = strike, spot, dividend, rate
    dates = contract.exercise_dates()
    stride = math.ceil(steps / dates) if dates else 1
    steps = stride * (dates or steps)
    h = contract.maturity / steps
    spread, growth = model.typical_volatility() * math.sqrt(h), (rate - dividend) * h
    half = math.ceil(_REACH * math.sqrt(steps / 3))
    nodes = spot * np.exp(math.sqrt(3) * spread * np.arange(-half, half + 1))
    drift, discount = growth - spread**2 / 2, math.exp(-rate * h)
    forwards = (nodes * math.exp(drift * (steps - 1) + growth)).tolist()
    values = np.empty((2, len(nodes)))
    values[:] = [discount * (black(f, strike, spread, -1.0) if f else strike) for f in forwards]
    _roll_back(nodes, strike, drift, discount, steps, stride, values)
    held = float(values[0, half])
    return held if dates else max(held, strike - spot)


@kernel
def _roll_back(
    nodes: Doubles,
    strike: float,
    drift: float,
    discount: float,
    steps: int,
    stride: int,
    values: Doubles,
) -> None:
    """The two rows take turns, and the first ends with time 0."""
    side, middle = discount / 6, discount * 2 / 3
    for k in range(steps - 1, 0, -1):
        later, earlier = values[k % 2], values[1 - k % 2]
        if k % stride == 0:
            moved = math.exp(drift * k)
            for i in range(later.size):
                paid = strike - moved * nodes[i]
                later[i] = paid if paid > later[i] else later[i]
        below, level, above, out = later[:-2], later[1:-1], later[2:], earlier[1:-1]
        for i in range(out.size):
            out[i] = middle * level[i] + side * (below[i] + above[i])
        earlier[0], earlier[-1] = out[0], out[-1]
