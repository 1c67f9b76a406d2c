"""Three ways to step one asset of Heston's model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import log, normal_cdf, positive_part, root
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.formulas.fourier import Variance
from mlmc_dist.finance.paths.path import Loadings, Path
from mlmc_dist.noise.arithmetic import affine, product, weighted_sum
from mlmc_dist.noise.brownian import Increments


class Asset(NamedTuple):
    w: int
    """The Brownian factor of the price."""
    z: int
    """The Brownian factor of the variance."""
    growth: Doubles | float
    """By step."""
    values: Doubles
    """Its price, or the logarithm, by time and path."""
    variance: Doubles


class Reversion(NamedTuple):
    """What mean reversion does over each step."""

    decay: Doubles
    """e^(−κh)."""
    memory: Doubles
    """The mean of e^(−κt) over the step."""
    span: Doubles
    """Its integral."""
    share: Doubles
    rest: Doubles
    """The mean of v over the step is taken as `share` × (v + v′) + `rest`, which has no bias."""

    @classmethod
    def of(cls, given: Variance, grid: TimeGrid) -> Self:
        pull = (given.kappa * grid.lengths).clip(min=1e-300)
        decay, memory = np.exp(-pull), -np.expm1(-pull) / pull
        share = memory / (1 + decay)
        rest = (given.theta * (1 - 2 * share)).clip(min=0)
        return cls(decay, memory, memory * grid.lengths, share, rest)


def full_truncation(asset: Asset, given: Variance, noise: Increments) -> Path:
    """Euler in S and v, with v⁺ in every coefficient (Kingsberg, eqs. 2 to 4)."""
    tile, h, prices, v = noise.tile, noise.grid.lengths, asset.values, asset.variance
    table = noise.by_step(noise.unit, asset.growth * h, given.kappa * h)
    tile.do(_full_truncation, *_shocks(asset, noise), table, given.theta, given.xi, prices, v)

    def loadings() -> Loadings:
        return {asset.w: product(tile, _roots(noise, v[:-1], 1.0, 0.0), prices[:-1])}

    return Path(
        tile,
        noise.grid,
        prices,
        False,
        loadings,
        lambda: affine(tile, prices[-2], np.ravel(asset.growth)[-1]),
    )


def log_milstein(asset: Asset, given: Variance, noise: Increments) -> Path:
    """Milstein in log S and v without the Lévy area, implicit in the variance's drift."""
    h = noise.grid.lengths
    table = noise.by_step(noise.unit, h, asset.growth, 1 / (1 + given.kappa * h))
    noise.tile.do(_log_milstein, *_shocks(asset, noise), table, *given[1:], *asset[-2:])
    return _log_path(asset, noise, np.ones(len(h)), 0.0)


def quadratic_exponential(asset: Asset, given: Variance, noise: Increments) -> Path:
    """Andersen's (2008) QE scheme, driven by ΔZ so that two grids can share their noise.

    The variance gets its exact conditional mean and variance and stays positive, whether or not
    Feller's condition holds. For small steps this is Milstein's scheme, so an antithetic path
    cancels the Lévy area here too.
    """
    if not noise.grid.end:
        return log_milstein(asset, given, noise)
    tile, h, v = noise.tile, noise.grid.lengths, asset.variance
    step = Reversion.of(given, noise.grid)
    columns = (
        noise.unit / noise.grid.roots,
        asset.growth * h,
        step.decay,
        step.span,
        step.share * h,
        step.rest * h,
    )
    arrays = tile.doubles(), asset.values, v
    tile.do(
        _quadratic_exponential, *_shocks(asset, noise), noise.by_step(*columns), *given[1:], *arrays
    )

    def realised() -> Doubles:
        return _roots(noise, weighted_sum(tile, [(1, v[:-1]), (1, v[1:])]), step.share, step.rest)

    return looking_ahead(asset, given, noise, realised)


def looking_ahead(
    asset: Asset, given: Variance, noise: Increments, realised: Callable[[], Doubles]
) -> Path:
    """The path of steps whose volatility depends on the variance after their start."""
    memory = Reversion.of(given, noise.grid).memory
    return replace(_log_path(asset, noise, memory, given.theta), find_realised=realised)


def _shocks(asset: Asset, noise: Increments) -> tuple[Singles, Singles]:
    return noise.shocks[asset.w], noise.shocks[asset.z]


def _log_path(asset: Asset, noise: Increments, memory: Doubles, theta: float) -> Path:
    """Over a step that starts at v, the variance is expected to be θ + `memory` × (v − θ)."""
    v, level = asset.variance, theta * (1 - memory)
    return Path(
        noise.tile,
        noise.grid,
        asset.values,
        True,
        lambda: {asset.w: _roots(noise, v[:-1], memory, level)},
        lambda: affine(noise.tile, v[-2], -memory[-1] / 2, np.ravel(asset.growth - level / 2)[-1]),
    )


def _roots(
    noise: Increments, v: Doubles, slope: Doubles | float, level: Doubles | float
) -> Doubles:
    """√(slope × v + level), by step and path."""
    roots = noise.tile.doubles(len(v))
    noise.tile.do(_volatility, v, noise.by_step(slope, level), roots)
    return roots


@kernel
def _volatility(variance: Doubles, table: Doubles, roots: Doubles) -> None:
    for k in range(len(roots)):
        v, out, slope, level = variance[k], roots[k], table[k, 0], table[k, 1]
        for i in range(out.size):
            out[i] = root(slope * v[i] + level)


@kernel
def _full_truncation(
    dw: Singles,
    dz: Singles,
    table: Doubles,
    theta: float,
    xi: float,
    prices: Doubles,
    variance: Doubles,
) -> None:
    for k in range(len(dw)):
        w, z, s, v = dw[k], dz[k], prices[k], variance[k]
        next_s, next_v = prices[k + 1], variance[k + 1]
        unit, growth, pull = table[k, 0], table[k, 1], table[k, 2]
        for i in range(w.size):
            floored = positive_part(v[i])
            deviation = unit * root(floored)
            next_s[i] = s[i] * (1 + growth + deviation * w[i])
            next_v[i] = v[i] + pull * (theta - floored) + xi * deviation * z[i]


@kernel
def _log_milstein(
    dw: Singles,
    dz: Singles,
    table: Doubles,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    logs: Doubles,
    variance: Doubles,
) -> None:
    for k in range(len(dw)):
        ws, zs, x, v = dw[k], dz[k], logs[k], variance[k]
        next_x, next_v = logs[k + 1], variance[k + 1]
        unit, h, growth, damping = table[k, 0], table[k, 1], table[k, 2], table[k, 3]
        for i in range(x.size):
            w, z, floored = unit * ws[i], unit * zs[i], positive_part(v[i])
            deviation, slope = root(floored), xi / 4 if floored > 0.0 else 0.0
            next_x[i] = (
                x[i] + (growth - floored / 2) * h + deviation * w + slope * (w * z - rho * h)
            )
            next_v[i] = damping * (
                v[i] + kappa * theta * h + xi * (deviation * z + slope * (z * z - h))
            )


@kernel
def _quadratic_exponential(
    dw: Singles,
    dz: Singles,
    table: Doubles,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    surprise: Doubles,
    logs: Doubles,
    variance: Doubles,
) -> None:
    """Given v, the next variance has mean m and variance ξ² s. `surprise` is (v′ − m) / ξ, in a
    form that holds as ξ → 0. ∫v dt is taken as c (v + v′) + θ (h − 2c), which has the right mean,
    and ∫√v dZ then follows from the variance's own equation."""
    for k in range(len(dw)):
        ws, zs, x, v = dw[k], dz[k], logs[k], variance[k]
        next_x, next_v = logs[k + 1], variance[k + 1]
        standard, growth, decay = table[k, 0], table[k, 1], table[k, 2]
        span, c, rest = table[k, 3], table[k, 4], table[k, 5]
        m0, s0, s1 = theta * kappa * span, theta * kappa * span * span / 2, decay * span
        for i in range(x.size):  # the next row is borrowed, to keep each loop short
            m, s = m0 + decay * v[i], s0 + s1 * v[i]
            next_v[i] = root(m * m - xi * xi * s / 2)
        for i in range(x.size):  # v′ = (√q + ξ √g Z)²
            z, m, s = standard * zs[i], m0 + decay * v[i], s0 + s1 * v[i]
            q = np.float32(next_v[i])
            g = np.float32(s) / np.float32(2 * (m + q) + 1e-30)
            surprise[i] = 2 * np.sqrt(q * g) * z + xi * g * (z * z - 1)
        if xi * xi > 3 * kappa * theta:  # otherwise ψ = ξ² s / m² never passes 1.5
            per_xi = 1 / xi
            for i in range(x.size):
                next_v[i] = normal_cdf(-standard * zs[i])
            for i in range(x.size):  # v′ is 0 or exponential, by the quantile of Z
                m, s = m0 + decay * v[i], xi * xi * (s0 + s1 * v[i])
                chance = 2 * m * m / (m * m + s + 1e-300) + 1e-300
                height = positive_part(log(chance / next_v[i]))
                jump = (height / chance - 1) * m * per_xi
                surprise[i] = jump if s > 1.5 * m * m else surprise[i]
        for i in range(x.size):
            next_v[i] = positive_part(m0 + decay * v[i] + xi * surprise[i])
        for i in range(x.size):
            integral = c * (v[i] + next_v[i]) + rest
            along = rho * (1 + kappa * c) * surprise[i]
            across = root(integral) * standard * (np.float64(ws[i]) - rho * zs[i])
            next_x[i] = x[i] + growth - integral / 2 + along + across
