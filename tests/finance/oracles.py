"""Prices on uneven dates under GBM, by methods that share nothing with the package."""

import functools

import numpy as np
from scipy import signal, special, stats

_LOGS = np.linspace(-6, 6, 60_001)


def _integral(level, time, power=1):
    """Of a number, or of a curve whose times reach that far."""
    if not isinstance(level, dict):
        return level**power * time
    times = np.array(level["times"])
    return np.interp(time, [0, *times], [0, *np.power(level["values"], power) * times])


def roll_back(model, times, final, on_date):
    """Convolves with the density of each period. `on_date(t, prices, values)` acts at each time."""
    prices = model["spot"] * np.exp(_LOGS)
    values, dx = final(prices), _LOGS[1] - _LOGS[0]
    for period in reversed(list(zip([0, *times], times, strict=False))):
        interest, paid, variance = (
            np.diff(_integral(model.get(key, 0), np.array(period), power)).item()
            for key, power in (("rate", 1), ("dividend", 1), ("volatility", 2))
        )
        mean = interest - paid - variance / 2
        reach = min(int((abs(mean) + 9 * variance**0.5) / dx), len(_LOGS) // 2)
        weights = stats.norm.pdf(np.arange(reach, -reach - 1, -1) * dx, mean, variance**0.5) * dx
        values = on_date(period[1], prices, values)
        values = np.exp(-interest) * signal.fftconvolve(values, weights, "same")
    return values[len(_LOGS) // 2]


def below(prices, level):
    """The share of each node's cell that lies below the level."""
    return np.clip(np.log(level / prices) / (_LOGS[1] - _LOGS[0]) + 0.5, 0, 1)


@functools.cache
def _normals(dimensions):
    return special.ndtri(stats.qmc.Sobol(dimensions, seed=1).random_base2(18))


def on_sobol_points(model, times, pay):
    """The mean of `pay(prices by path and time)`, discounted from the last time."""
    times, sigma = np.array(times, float), model["volatility"]
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    motion = _normals(len(times)) @ (vectors * np.sqrt(values.clip(min=0))).T[::-1]
    drift = (model["rate"] - model.get("dividend", 0) - sigma**2 / 2) * times
    paid = pay(model["spot"] * np.exp(drift + sigma * motion))
    return np.exp(-model["rate"] * times[-1]) * paid.mean()
