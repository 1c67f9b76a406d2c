"""Prices on uneven dates under GBM, by methods that share nothing with the package."""

import numpy as np
from scipy import signal, stats

_LOGS = np.linspace(-6, 6, 60_001)


def roll_back(model, times, final, on_date):
    """Convolves with the density of each period. `on_date(t, prices, values)` acts at each time."""
    rate, sigma, dx = model["rate"], model["volatility"], _LOGS[1] - _LOGS[0]
    prices = model["spot"] * np.exp(_LOGS)
    values = final(prices)
    for earlier, later in reversed(list(zip([0, *times], times, strict=False))):
        h = later - earlier
        mean, deviation = (rate - model.get("dividend", 0) - sigma**2 / 2) * h, sigma * h**0.5
        weights = stats.norm.pdf(-_LOGS, mean, deviation) * dx
        values = on_date(later, prices, values)
        values = np.exp(-rate * h) * signal.fftconvolve(values, weights, "same")
    return values[len(_LOGS) // 2]


def below(prices, level):
    """The share of each node's cell that lies below the level."""
    return np.clip(np.log(level / prices) / (_LOGS[1] - _LOGS[0]) + 0.5, 0, 1)


def on_sobol_points(model, times, pay):
    """The mean of `pay(prices by path and time)`, discounted from the last time."""
    times, sigma = np.array(times, float), model["volatility"]
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    points = stats.qmc.Sobol(len(times), seed=1).random_base2(18)
    motion = stats.norm.ppf(points) @ (vectors * np.sqrt(values.clip(min=0))).T[::-1]
    drift = (model["rate"] - model.get("dividend", 0) - sigma**2 / 2) * times
    paid = pay(model["spot"] * np.exp(drift + sigma * motion))
    return np.exp(-model["rate"] * times[-1]) * paid.mean()
