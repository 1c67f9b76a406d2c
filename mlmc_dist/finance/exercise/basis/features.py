"""What the value of an option depends on: the price that it is written on, and a few features.

With several assets, each has an influence between 0 and about 1: for a maximum or a minimum it is
the asset's closeness to the leader, and for a basket its share. The features are a constant, powers
of each influence, powers of the volatility where that is random, and products of two of those.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, log
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.noise.arithmetic import exponential

_MOST_OWN_POWERS = 16  # over all assets; higher powers enter only as sums over the assets
_LEADER_DEGREE = 4
_BASKET_DEGREE = 2
_CROWD_DEGREE = 3
_VOLATILITY_DEGREE = 7
_MOST_PRODUCTS = 9  # of each sort: the regression's work grows like the square of the features
_PRODUCTS_PER_DETAIL = 20

_Pair = tuple[int, int]


class Features(NamedTuple):
    """How many features there are of each sort, in their order after the constant."""

    assets: int
    own: int
    """Powers of each asset's influence."""
    summed: int
    """Higher powers, summed over the assets."""
    crowd: int
    volatility: int
    products: tuple[_Pair, ...] = ()
    """The two earlier features that each one multiplies."""

    @classmethod
    def of(cls, stopping: Stopping, detail: int = 0) -> "Features":
        """Each unit of `detail` adds half as many powers of the influences, and more products."""
        assets, basket = stopping.market.assets, stopping.contract.weights is not None
        degree = 0 if assets == 1 else _BASKET_DEGREE if basket else _LEADER_DEGREE
        degree += degree * detail // 2
        own = min(degree, _MOST_OWN_POWERS * (2 + detail) // 2 // assets)
        crowd = _CROWD_DEGREE if assets > 2 and not basket else 0
        volatility = _VOLATILITY_DEGREE if stopping.chain.has_variances else 0
        powers, products = cls(assets, own, degree - own, crowd, volatility), list[_Pair]()
        most = _MOST_PRODUCTS + _PRODUCTS_PER_DETAIL * detail
        for sort, highest in (powers._of_two_assets, 2), (powers._with_volatility, 3):
            by_degree = (tuple(sort(k)) for k in range(2, highest + detail // 2 + 1))
            up_to_degree = itertools.accumulate(by_degree, initial=())
            products += [pairs for pairs in up_to_degree if len(pairs) <= most][-1]
        return powers._replace(products=tuple(products))

    @property
    def ends(self) -> Indices:
        """Of each sort."""
        sizes = self.assets * self.own, self.summed, self.crowd, self.volatility
        return np.cumsum([1, *sizes, len(self.products)])

    @property
    def size(self) -> int:
        return int(self.ends[-1])

    def _of_two_assets(self, degree: int) -> Iterator[_Pair]:
        """With only two, one influence is 1 or follows from the other, and products add nothing."""
        pairs = itertools.combinations(range(self.assets), 2) if self.assets > 2 else ()
        for (i, j), power in itertools.product(pairs, range(1, degree)):
            if max(power, degree - power) <= self.own:
                yield i * self.own + power, j * self.own + degree - power

    def _with_volatility(self, degree: int) -> Iterator[_Pair]:
        powers = range(1, min(degree, self.own + 1)) if self.volatility else ()
        for asset, power in itertools.product(range(self.assets), powers):
            yield asset * self.own + power, int(self.ends[3]) + degree - power - 1


def describe(
    tile: LoopTile,
    stopping: Stopping,
    counts: Features,
    state: Doubles,
    date: Counter,
    offset: int = 0,
) -> tuple[Doubles, Doubles]:
    """Record the underlying's price, and the features."""
    price, influences = _underlying(tile, stopping, state[: counts.assets], date, offset)
    features = tile.constant(1.0, counts.size)
    _, own, summed, crowd, volatility, products = np.split(features, counts.ends[:-1])
    if counts.assets > 1:
        tile.do(_influence_powers, influences, tile.doubles(), own, tile.reset(summed))
    if counts.crowd:
        tile.do(_crowd, influences, crowd[0])
        tile.do(_powers, crowd)
    if counts.volatility:
        variances, limits = state[counts.assets :], stopping.chain.polynomial_range
        tile.do(_volatility, influences, variances, *limits, tile.doubles(), volatility[0])
        tile.do(_powers, volatility)
    if counts.products:
        tile.do(_products, np.array(counts.products), features, products)
    return price, features


def _underlying(
    tile: LoopTile, stopping: Stopping, logs: Doubles, date: Counter, offset: int
) -> tuple[Doubles, Doubles]:
    contract, influences = stopping.contract, tile.constant(1.0, len(logs))
    if contract.is_one_asset(stopping.market):
        return exponential(tile, logs[0]), influences
    price = tile.doubles()
    if contract.weights is not None:
        tile.do(_basket, logs, np.array(contract.weights, float), tile.doubles(), influences, price)
        return price, influences
    left = contract.maturity - stopping.times + contract.maturity / stopping.steps / 16
    reach = (_gap_volatility(stopping) * np.sqrt(left)).clip(min=1e-6)
    sign = -1.0 if contract.underlying == "min" else 1.0
    tile.do(_leader, logs, sign, tile.row(reach[:, None], date, offset), influences, price)
    return price, influences


def _gap_volatility(stopping: Stopping) -> float:
    """The typical yearly volatility of the ratio of two assets."""
    assets = stopping.market.assets
    sigma = stopping.chain.markov.envelope(np.ones(1))[1][0, :assets]
    covariance = np.outer(sigma, sigma) * stopping.market.correlation[:assets, :assets]
    total = 2 * (assets * covariance.trace() - covariance.sum())
    return math.sqrt(max(total / (assets * (assets - 1)), 0.01 * sigma.max() ** 2))


@kernel
def _leader(
    logs: Doubles, sign: float, reach: Doubles, influences: Doubles, price: Doubles
) -> None:
    for i in range(price.size):
        price[i] = -math.inf
    for j in range(len(logs)):
        x = logs[j]
        for i in range(price.size):
            price[i] = price[i] if price[i] > sign * x[i] else sign * x[i]
    rate = 1 / reach[0]
    for j in range(len(logs)):
        x, share = logs[j], influences[j]
        for i in range(price.size):
            share[i] = exp((sign * x[i] - price[i]) * rate)
    for i in range(price.size):
        price[i] = exp(sign * price[i])


@kernel
def _basket(
    logs: Doubles, weights: Doubles, gross: Doubles, influences: Doubles, price: Doubles
) -> None:
    for i in range(price.size):
        price[i], gross[i] = 0.0, 1e-300
    for j in range(len(logs)):
        x, weight, share = logs[j], weights[j], influences[j]
        for i in range(price.size):
            part = weight * exp(x[i])
            share[i] = abs(part)
            price[i] += part
            gross[i] += abs(part)
    for i in range(price.size):
        gross[i] = len(logs) / gross[i]
    for j in range(len(logs)):
        share = influences[j]
        for i in range(price.size):
            share[i] *= gross[i]


@kernel
def _influence_powers(influences: Doubles, power: Doubles, own: Doubles, summed: Doubles) -> None:
    each = len(own) // len(influences)
    for j in range(len(influences)):
        share = influences[j]
        for i in range(share.size):
            power[i] = 1.0
        for p in range(each):
            out = own[j * each + p]
            for i in range(share.size):
                power[i] *= 2 * share[i] - 1
                out[i] = power[i]
        for p in range(len(summed)):
            out = summed[p]
            for i in range(share.size):
                power[i] *= 2 * share[i] - 1
                out[i] += power[i]


@kernel
def _crowd(influences: Doubles, out: Doubles) -> None:
    """From −1 for a leader that is alone, towards 1 for one with many rivals."""
    for i in range(out.size):
        out[i] = 0.0
    for j in range(len(influences)):
        share = influences[j]
        for i in range(out.size):
            out[i] += share[i]
    for i in range(out.size):
        out[i] = 1 - 2 / out[i]


@kernel
def _volatility(
    influences: Doubles,
    variances: Doubles,
    floor: float,
    middle: float,
    radius: float,
    total: Doubles,
    out: Doubles,
) -> None:
    """The volatility of the assets that have influence, mapped to between −1 and 1."""
    for i in range(out.size):
        out[i], total[i] = 0.0, 1e-300
    for j in range(len(influences)):
        share, variance = influences[j], variances[j]
        for i in range(out.size):
            out[i] += share[i] * variance[i]
            total[i] += share[i]
    for i in range(out.size):
        out[i] = min(max((log(out[i] / total[i] + floor) - middle) / radius, -1.0), 1.0)


@kernel
def _powers(rows: Doubles) -> None:
    for p in range(1, len(rows)):
        first, previous, out = rows[0], rows[p - 1], rows[p]
        for i in range(out.size):
            out[i] = first[i] * previous[i]


@kernel
def _products(pairs: Indices, features: Doubles, products: Doubles) -> None:
    for k in range(len(pairs)):
        left, right, out = features[pairs[k, 0]], features[pairs[k, 1]], products[k]
        for i in range(out.size):
            out[i] = left[i] * right[i]
