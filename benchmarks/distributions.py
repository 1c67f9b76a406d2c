"""Quantities whose distributions are known, by means that share nothing with the package."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

NORMALS = np.linspace(-8, 8, 40_001)
CHANCES = np.exp(-(NORMALS**2) / 2) / np.exp(-(NORMALS**2) / 2).sum()


class Law(NamedTuple):
    """A CDF on a fine grid."""

    x: np.ndarray
    cdf: np.ndarray

    @classmethod
    def of(cls, values, chances=CHANCES):
        """By default, that of a function of a standard normal, from its values at NORMALS."""
        chances = chances[order := np.argsort(values, kind="stable")]
        return cls(values[order], np.cumsum(chances) - chances / 2)

    def beyond(self, threshold, weight=1.0):
        """∫ weight × P(X > x) dx, from the threshold up."""
        x = np.append(threshold, self.x[self.x > threshold])
        height = (1 - np.interp(x, *self)) * (weight(x) if callable(weight) else weight)
        return float(np.diff(x) @ (height[1:] + height[:-1]) / 2)

    def mean(self):
        return self.x[0] + self.beyond(self.x[0])

    def variance(self, at=None):
        low = self.x[0]
        return self.beyond(low, lambda x: 2 * (x - low)) - self.beyond(low) ** 2

    def exceedance(self, at):
        return 1 - float(np.interp(at, *self, left=0))

    def quantile(self, at):
        return float(np.interp(at, self.cdf, self.x))

    def shortfall(self, at):
        return self.quantile(at) + self.beyond(self.quantile(at)) / (1 - at)


def rod(fine, coarse, samples, rng):
    """u(1), where −(exp(W) u′)′ = 1 on (0, 1), W is Brownian, u(0) = 0 and u′(1) = 0.

    That is ∫ (1 − x) exp(−W) dx, which level l takes by trapezoids on 2^(l + 1) cells.
    """

    def tip(w):
        return (0.5 + (1 - np.arange(1, len(w) + 1) / len(w)) @ np.exp(-w)) / len(w)

    cells, step = 2 ** (fine + 1), 0 if coarse is None else 2 ** (fine - coarse)
    w = np.cumsum(rng.standard_normal((cells, samples)), axis=0) / math.sqrt(cells)
    return tip(w), tip(w[step - 1 :: step]) if step else None


@functools.cache
def rod_law(cells=128):
    """Y(t) = ∫ (1 − x) exp(W(t) − W(x)) dx over (t, 1) is a Markov process as t falls."""
    logs, h = np.linspace(-14, 5, 24_000), 1 / cells
    y, (nodes, weights) = np.exp(logs), np.polynomial.hermite_e.hermegauss(7)
    cdf = np.ones_like(y)
    for left in h * np.arange(1, cells + 1):
        later = (y - h * left / 2) * np.exp(math.sqrt(h) * nodes)[:, None] - h * (left - h) / 2
        cdf = weights @ np.interp(np.log(np.maximum(later, 1e-9)), logs, cdf, left=0)
        cdf /= weights.sum()
    return Law(y, cdf)


GBM = {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2}
CALL = {"kind": "european", "right": "call", "strike": 100, "maturity": 1}
DISCOUNT = math.exp(-0.05)


@functools.cache
def call_law():
    x = np.linspace(0, 500, 200_001)
    return Law(x, ndtr((np.log(1 + x / DISCOUNT / 100) - 0.03) / 0.2))


def ledge(fine, coarse, samples, rng):
    """Its density falls to a quarter at 0, where a smooth step is at its worst."""
    u, z = rng.uniform(-0.8, 0.2, samples), rng.standard_normal(samples)
    x = np.maximum(u, 4 * u)
    return x + 0.2 * 2.0**-fine * z, None if coarse is None else x + 0.2 * 2.0**-coarse * z


def ledge_law():
    x = np.linspace(-0.8, 0.8, 16_001)
    return Law(x, 0.8 + np.minimum(x, x / 4))


def powers(fine, coarse, samples, rng):
    """x, x², …, x⁵ of a uniform x: levels that are alike, but do not converge."""
    x = rng.random(samples)
    return x ** (fine + 1), None if coarse is None else x ** (coarse + 1)


def powers_law():
    u = np.linspace(0, 1, 100_001)
    return Law(u**5, u)
