"""Nested problems whose answers are known: three from the literature, and a book by quadrature.

The book's values come from formulas that are written here, apart from the package's.
"""

import functools
import math

import numpy as np
from scipy.special import ndtr


def normals(samples, rng):
    return rng.standard_normal(samples)


def noisy(y, samples, rng):
    return y[:, None] + 2 * rng.standard_normal((len(y), samples))


def positive_part(x):
    return np.maximum(x, 0)


def hedged_loss(y, samples, rng, tau):
    """Its mean is τ (Y² − 1): Giles and Haji-Ali's model problem, without their control."""
    other, z = rng.standard_normal((2, len(y), samples))
    return tau * (y[:, None] ** 2 - other**2) + 2 * math.sqrt(tau * (1 - tau)) * y[:, None] * z


def nested(inner, function=None):
    return {"kind": "nested", "outer": normals, "inner": inner, "function": function}


KINK, KINK_MEAN = nested(noisy, positive_part), 1 / math.sqrt(2 * math.pi)
GILES = nested(functools.partial(hedged_loss, tau=0.02))
GILES_QUANTILE, GILES_SHORTFALL = 0.0804777237, 0.1160451302
CREPEY = nested(functools.partial(hedged_loss, tau=0.5))
CREPEY_QUANTILE, CREPEY_SHORTFALL = 2.0119430937, 2.9011282551

SPOT, RATE, SIGMA, BARRIER, FIXINGS = 100.0, 0.03, 0.25, 90.0, np.array([0.25, 0.75, 1.0])
MODEL = {"kind": "gbm", "spot": SPOT, "rate": RATE, "volatility": SIGMA}
_CALL = {"right": "call", "strike": 100, "maturity": 1}
BOOK = {
    "kind": "book",
    "trades": [
        {"quantity": 2, "kind": "barrier", **_CALL, "barrier": BARRIER, "knock": "down-out"},
        {"quantity": -3, "kind": "asian", **_CALL, "average": "geometric", "monitoring": FIXINGS},
        {"quantity": 1, "kind": "european", "right": "put", "strike": 95, "maturity": 0.6},
    ],
}
CVA = {"kind": "cva", "times": [0.25, 0.5, 0.7], "hazard": 0.2, "recovery": 0.4}
LOSS = {"kind": "loss", "horizon": 0.3, "drift": 0.08}


SOLD_PUT = {
    "kind": "book",
    "trades": [{"quantity": -1, "kind": "european", **_CALL, "right": "put"}],
}


def black(forward, strike, variance, sign=1):
    d = np.log(forward / strike) / np.sqrt(variance) + np.sqrt(variance) / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - np.sqrt(variance))))


def _vanilla(spot, strike, t, maturity, sign=1):
    left = maturity - t
    value = black(spot * math.exp(RATE * left), strike, SIGMA**2 * left, sign)
    return math.exp(-RATE * maturity) * value


def _knock_out(spot, t):
    image = (BARRIER / spot) ** (2 * RATE / SIGMA**2 - 1) * _vanilla(BARRIER**2 / spot, 100, t, 1)
    return np.where(spot > BARRIER, _vanilla(spot, 100, t, 1) - image, 0)


def _others(spot, fixed, t):
    """The Asian and the put, discounted. `fixed` is the sum of the past fixings' logarithms."""
    left = FIXINGS[t < FIXINGS] - t
    mean = (fixed + len(left) * np.log(spot) + (RATE - SIGMA**2 / 2) * left.sum()) / 3
    variance = SIGMA**2 * np.minimum.outer(left, left).sum() / 9
    asian = math.exp(-RATE) * black(np.exp(mean + variance / 2), 100, variance)
    return -3 * asian + (_vanilla(spot, 95, t, 0.6, -1) if t < 0.6 else 0)


def values(t, growth=RATE, points=801):
    """D(t) V(t) and its chances, for t up to the second fixing: by the price at the first fixing,
    the price at t, and whether the barrier was touched."""
    times = np.unique([0, min(t, FIXINGS[0]), t])
    z = np.linspace(-7, 7, points if len(times) > 2 else points**2)
    logs, chance, alive = [math.log(SPOT)], 1.0, 1.0
    for step, shock in zip(np.diff(times), (z[None, :], z[:, None]), strict=False):
        logs.append(logs[-1] + (growth - SIGMA**2 / 2) * step + SIGMA * math.sqrt(step) * shock)
        before, after = (np.maximum(x - math.log(BARRIER), 0) for x in logs[-2:])
        alive = alive * -np.expm1(-2 * before * after / (SIGMA**2 * step))
        chance = chance * np.exp(-(shock**2) / 2) * (z[1] - z[0]) / math.sqrt(2 * math.pi)
    spot = np.exp(logs[-1])
    others = _others(spot, logs[1] if t >= FIXINGS[0] else 0, t)
    found = np.array([others + 2 * _knock_out(spot, t), others]).ravel()
    return found, np.array([chance * alive, chance * (1 - alive)]).ravel()


@functools.cache
def exposures():
    return np.array([np.dot(np.maximum(v, 0), chances) for v, chances in map(values, CVA["times"])])


def cva():
    survival = np.exp(-CVA["hazard"] * np.array([0, *CVA["times"]]))
    return (1 - CVA["recovery"]) * -np.diff(survival) @ exposures()


@functools.cache
def losses():
    """In rising order, with their chances."""
    later, chances = values(LOSS["horizon"], LOSS["drift"])
    loss = 2 * _knock_out(SPOT, 0) + _others(SPOT, 0, 0) - later
    return np.sort(loss), chances[np.argsort(loss)]


def loss_of_sold_put(horizon, spot):
    """That at which the price is `spot`, and the chance of a greater one."""
    loss = _vanilla(spot, 100, horizon, 1, -1) - _vanilla(SPOT, 100, 0, 1, -1)
    move = math.log(spot / SPOT) - (RATE - SIGMA**2 / 2) * horizon
    return float(loss), float(ndtr(move / (SIGMA * math.sqrt(horizon))))


def mean_loss():
    return np.dot(*losses())


def exceedance(threshold):
    loss, chances = losses()
    return chances[loss > threshold].sum()


def value_at_risk(level):
    loss, chances = losses()
    return np.interp(level, np.cumsum(chances) - chances / 2, loss)


def shortfall(level):
    (loss, chances), quantile = losses(), value_at_risk(level)
    return quantile + np.maximum(loss - quantile, 0) @ chances / (1 - level)
