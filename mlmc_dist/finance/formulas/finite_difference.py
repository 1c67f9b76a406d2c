"""American and Bermudan options on one lognormal asset, by explicit finite differences."""

import math

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.formulas.black_scholes import Lognormal, black

_STEPS = 2**15
_REACH = 6.5  # standard deviations at maturity, on each side of the spot


def early_exercise_price(
    asset: Lognormal,
    interest: float,
    strike: float,
    sign: float,
    dates: int | None,
    steps: int = _STEPS,
) -> float:
    """The price now, with exercise at any time or on equally spaced dates. `interest` is r T.

    An American price is extrapolated from two grids, since its error falls like 1/steps. A call is
    priced as the put with spot and strike, and rate and dividend, exchanged: a put is bounded.
    """
    if sign > 0:
        put = Lognormal(strike, -asset.growth, asset.deviation)
        return early_exercise_price(put, interest - asset.growth, asset.spot, -1, dates, steps)
    fine = _put(asset, interest, strike, dates, steps)
    return fine if dates else fine + (fine - _put(asset, interest, strike, dates, steps // 4)) / 3


def _put(asset: Lognormal, interest: float, strike: float, dates: int | None, steps: int) -> float:
    """The price with exercise at the dates, or else at every step.

    The grid moves with the drift of ln S, which leaves the heat equation. At Δx² = 3σ²Δt its
    explicit scheme has the weights 1/6, 2/3 and 1/6, and is of the fourth order in Δx. Black's
    formula takes the step next to maturity, which smooths the payoff's kink.
    """
    stride = math.ceil(steps / dates) if dates else 1
    steps = stride * (dates or steps)
    spot, deviation, growth = asset.spot, asset.deviation / math.sqrt(steps), asset.growth / steps
    half = math.ceil(_REACH * math.sqrt(steps / 3))
    nodes = spot * np.exp(math.sqrt(3) * deviation * np.arange(-half, half + 1))
    drift, discount = growth - deviation**2 / 2, math.exp(-interest / steps)
    forwards = (nodes * math.exp(drift * (steps - 1) + growth)).tolist()
    values = np.empty((2, len(nodes)))
    values[:] = [discount * (black(f, strike, deviation, -1.0) if f else strike) for f in forwards]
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
