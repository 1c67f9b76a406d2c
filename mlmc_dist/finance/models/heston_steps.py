"""Three ways to step one asset of Heston's model."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import log, normal_cdf, positive_part, root
from mlmc_dist.finance.paths import Loadings, Path
from mlmc_dist.noise.arithmetic import affine, elementwise, product, weighted_sum
from mlmc_dist.noise.brownian import Noise


class HestonAsset(NamedTuple):
    spot: float
    growth: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    w: int
    """The Brownian factor of the price."""
    z: int
    """The Brownian factor of the variance."""


class Walk(NamedTuple):
    path: Path
    variance: Doubles


def full_truncation(asset: HestonAsset, noise: Noise, steps: int) -> Walk:
    """Euler in S and v, with v⁺ in every coefficient (Kingsberg, eqs. 2 to 4)."""
    tile, h = noise.tile, noise.maturity / steps
    dw, dz, prices, v = _arrays(asset, noise, steps, asset.spot)
    rates = asset.growth * h, asset.kappa * h, asset.theta, asset.xi
    tile.do(_full_truncation, dw, dz, noise.root_step, *rates, prices, v)

    def loadings() -> Loadings:
        return {
            asset.w: product(tile, elementwise(tile, _volatility, v[:-1], 1.0, 0.0), prices[:-1])
        }

    return Walk(
        Path(tile, prices, False, loadings, lambda: affine(tile, prices[-2], asset.growth)), v
    )


def log_milstein(asset: HestonAsset, noise: Noise, steps: int) -> Walk:
    """Milstein in log S and v without the Lévy area, implicit in the variance's drift."""
    dw, dz, logs, v = _arrays(asset, noise, steps, math.log(asset.spot))
    terms = noise.maturity / steps, asset.growth, asset.kappa, asset.theta, asset.xi, asset.rho
    noise.tile.do(_log_milstein, dw, dz, noise.root_step, *terms, logs, v)
    return _log_walk(asset, noise, logs, v, 1.0, 0.0)


def quadratic_exponential(asset: HestonAsset, noise: Noise, steps: int) -> Walk:
    """Andersen's (2008) QE scheme, driven by ΔZ so that two grids can share their noise.

    The variance gets its exact conditional mean and variance and stays positive, whether or not
    Feller's condition holds. For small steps this is Milstein's scheme, so a mirror image
    cancels the Lévy area here too.
    """
    tile, h = noise.tile, noise.maturity / steps
    dw, dz, logs, v = _arrays(asset, noise, steps, math.log(asset.spot))
    if h == 0:
        return log_milstein(asset, noise, steps)
    terms = h, asset.growth, asset.kappa, asset.theta, asset.xi, asset.rho
    tile.do(_quadratic_exponential, dw, dz, noise.root_step, *terms, tile.doubles(), logs, v)
    memory = -math.expm1(-asset.kappa * h) / (asset.kappa * h) if asset.kappa * h else 1.0
    walk = _log_walk(asset, noise, logs, v, memory, asset.theta * (1 - memory))

    def realised() -> Doubles:
        share = memory / (1 + math.exp(-asset.kappa * h))  # the kernel's c / h
        ends = weighted_sum(tile, [(1, v[:-1]), (1, v[1:])])
        return elementwise(tile, _volatility, ends, share, max(0.0, asset.theta * (1 - 2 * share)))

    return Walk(replace(walk.path, find_realised=realised), v)


def _arrays(
    asset: HestonAsset, noise: Noise, steps: int, start: float
) -> tuple[Singles, Singles, Doubles, Doubles]:
    increments = noise.increments(steps)
    values, variance = noise.tile.doubles(steps + 1), noise.tile.doubles(steps + 1)
    values[0], variance[0] = start, asset.v0
    return increments[asset.w], increments[asset.z], values, variance


def _log_walk(
    asset: HestonAsset, noise: Noise, logs: Doubles, v: Doubles, slope: float, level: float
) -> Walk:
    """`slope` × v + `level` is the variance that is expected over a step that starts at v."""
    tile = noise.tile
    path = Path(
        tile,
        logs,
        True,
        lambda: {asset.w: elementwise(tile, _volatility, v[:-1], slope, level)},
        lambda: affine(tile, v[-2], -slope / 2, asset.growth - level / 2),
    )
    return Walk(path, v)


@kernel
def _volatility(v: Doubles, slope: float, level: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = root(slope * v[i] + level)


@kernel
def _full_truncation(
    dw: Singles,
    dz: Singles,
    unit: float,
    growth: float,
    pull: float,
    theta: float,
    xi: float,
    prices: Doubles,
    variance: Doubles,
) -> None:
    for k in range(len(dw)):
        w, z, s, v = dw[k], dz[k], prices[k], variance[k]
        next_s, next_v = prices[k + 1], variance[k + 1]
        for i in range(w.size):
            floored = positive_part(v[i])
            spread = unit * root(floored)
            next_s[i] = s[i] * (1 + growth + spread * w[i])
            next_v[i] = v[i] + pull * (theta - floored) + xi * spread * z[i]


@kernel
def _log_milstein(
    dw: Singles,
    dz: Singles,
    unit: float,
    h: float,
    growth: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    logs: Doubles,
    variance: Doubles,
) -> None:
    damping = 1 / (1 + kappa * h)
    for k in range(len(dw)):
        ws, zs, x, v = dw[k], dz[k], logs[k], variance[k]
        next_x, next_v = logs[k + 1], variance[k + 1]
        for i in range(x.size):
            w, z, floored = unit * ws[i], unit * zs[i], positive_part(v[i])
            spread, slope = root(floored), xi / 4 if floored > 0.0 else 0.0
            next_x[i] = x[i] + (growth - floored / 2) * h + spread * w + slope * (w * z - rho * h)
            next_v[i] = damping * (
                v[i] + kappa * theta * h + xi * (spread * z + slope * (z * z - h))
            )


@kernel
def _quadratic_exponential(
    dw: Singles,
    dz: Singles,
    unit: float,
    h: float,
    growth: float,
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
    decay = math.exp(-kappa * h)
    span = -math.expm1(-kappa * h) / kappa if kappa > 0 else h
    c = span / (1 + decay)
    m0, s0, s1 = theta * kappa * span, theta * kappa * span * span / 2, decay * span
    rest, standard = positive_part(theta * (h - 2 * c)), unit / math.sqrt(h)
    for k in range(len(dw)):
        ws, zs, x, v = dw[k], dz[k], logs[k], variance[k]
        next_x, next_v = logs[k + 1], variance[k + 1]
        for i in range(x.size):  # v′ = (√q + ξ √g Z)²
            z, m, s = standard * zs[i], m0 + decay * v[i], s0 + s1 * v[i]
            q = root(m * m - xi * xi * s / 2)
            g = np.float32(s) / np.float32(2 * (m + q) + 1e-30)
            surprise[i] = 2 * np.sqrt(q * g) * z + xi * g * (z * z - 1)
        if xi * xi > 3 * kappa * theta:  # otherwise ψ = ξ² s / m² never passes 1.5
            per_xi = 1 / xi
            for i in range(x.size):  # borrows the next row, to keep each loop short
                next_v[i] = normal_cdf(-standard * zs[i])
            for i in range(x.size):  # v′ is 0 or exponential, by the quantile of Z
                m, s = m0 + decay * v[i], xi * xi * (s0 + s1 * v[i])
                chance = 2 * m * m / (m * m + s + 1e-300) + 1e-300
                height = positive_part(log(chance / next_v[i]))
                jump = (height / chance - 1) * m * per_xi
                surprise[i] = jump if s > 1.5 * m * m else surprise[i]
        for i in range(x.size):
            after = positive_part(m0 + decay * v[i] + xi * surprise[i])
            integral = c * (v[i] + after) + rest
            along = rho * (1 + kappa * c) * surprise[i]
            across = root(integral) * standard * (np.float64(ws[i]) - rho * zs[i])
            next_x[i] = x[i] + growth * h - integral / 2 + along + across
            next_v[i] = after
