"""Heston's variance by its exact law, and the price's steps once that is known.

No Brownian motion holds two grids together where the variance is near 0. With the exact law none
is needed: the coarse path keeps some of the fine one's values (Zheng 2017). Only ∫v dt, which is
taken from the values on the grid, then differs between the two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import positive_part, root
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.formulas.fourier import Variance
from mlmc_dist.finance.models.heston_steps import Asset, Reversion, looking_ahead
from mlmc_dist.finance.paths.conditioning import Normal
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import affine, take_rows
from mlmc_dist.noise.brownian import Increments, Noise
from mlmc_dist.noise.chi_square import chi_squares


def degrees(given: Variance) -> float:
    """Of freedom of the variance's law. Feller's condition is that there are at least 2."""
    return 4 * given.kappa * given.theta / given.xi**2 if given.xi**2 else math.inf


@dataclass(frozen=True)
class VariancePath:
    """One asset's, on the noise's grid or on a coarser level's."""

    given: Variance
    asset: int
    noise: Noise
    grid: TimeGrid

    @cached_property
    def values(self) -> Doubles:
        """By time and path."""
        fine = self.noise.grid
        values = self.noise.once((self.given, self.asset, fine.knots.tobytes()), self._record)
        return self._kept(values, self.grid)

    def moves(self, periods: int) -> tuple[Doubles, Doubles]:
        """For each of so many equal counts of steps: ρ ∫√v dZ − ½ ∫v dt, and ∫v dt.

        As in the `qe` scheme, the first integral follows from the variance's own equation.
        """
        tile, given, h = self.noise.tile, self.given, self.grid.lengths
        step = Reversion.of(given, self.grid)
        c, rest = step.share * h, step.rest * h
        along = given.rho * (1 + given.kappa * c) / given.xi
        level = -rest / 2 - along * given.theta * given.kappa * step.span
        table = np.column_stack([level, -c / 2 - along * step.decay, along - c / 2, rest, c])
        means, integrals = tile.doubles(periods), tile.doubles(periods)
        tile.do(_integrate, self.values, table, means, integrals)
        return means, integrals

    def final_law(self, log_forward: float) -> Normal:
        tile, ((mean,), (integral,)) = self.noise.tile, self.moves(1)
        share = 1 - self.given.rho**2
        return Normal(affine(tile, mean, 1, log_forward), affine(tile, integral, share))

    def log_prices(self, asset: Asset, noise: Increments) -> Path:
        """Each of the noise's steps may span several of the variance's."""
        tile, grid = noise.tile, noise.grid
        means, integrals = self.moves(grid.steps)
        table = noise.by_step(noise.unit, asset.growth * grid.lengths, 1 / grid.lengths)
        volatility = tile.doubles(grid.steps)
        terms = table, self.given.rho, means, integrals, volatility, asset.values
        tile.do(_log_prices, noise.shocks[asset.w], noise.shocks[asset.z], *terms)
        ends = asset._replace(variance=self._kept(self.values, grid))
        return looking_ahead(ends, self.given, noise, lambda: volatility)

    def _kept(self, values: Doubles, grid: TimeGrid) -> Doubles:
        every = (len(values) - 1) // grid.steps
        return take_rows(self.noise.tile, values, np.arange(0, len(values), every))

    def _record(self) -> Doubles:
        tile, given, fine = self.noise.tile, self.given, self.noise.grid
        step, v = Reversion.of(given, fine), tile.constant(given.v0, fine.steps + 1)
        table = np.column_stack([step.decay, given.xi**2 * step.span / 4])
        variates = self.noise.once((VariancePath, self.asset), self._draw)
        tile.do(_with_one_degree if degrees(given) >= 1 else _with_no_degree, *variates, table, v)
        return v

    def _draw(self) -> Sequence[Singles]:
        tile, fine, freedom = self.noise.tile, self.noise.grid, degrees(self.given)
        if freedom >= 1:
            return tile.increments(1, fine)[0], chi_squares(tile, freedom - 1, fine.steps)
        central, waits = chi_squares(tile, freedom, fine.steps), tile.exponentials(fine.steps)
        return tile.increments(1, fine)[0], tile.normals(fine.steps), waits, central


@kernel
def _with_one_degree(normals: Singles, central: Singles, table: Doubles, variance: Doubles) -> None:
    """v′ / c is noncentral χ², with λ = v e^(−κh) / c. One degree takes all of λ: (Z + √λ)²."""
    for k in range(len(normals)):
        zs, rest, v, next_v = normals[k], central[k], variance[k], variance[k + 1]
        decay, c = table[k, 0], table[k, 1]
        for i in range(v.size):
            z, left = np.float64(zs[i]), decay * v[i]
            next_v[i] = positive_part(left + 2 * z * root(c * left) + c * (z * z + rest[i]))


@kernel
def _with_no_degree(
    normals: Singles,
    others: Singles,
    waits: Singles,
    central: Singles,
    table: Doubles,
    variance: Doubles,
) -> None:
    """Here λ adds two degrees for each event of a Poisson process up to λ/2. Either the wait E for
    the first is longer than that, or its two degrees take what is left: (Z + √(λ − 2E))² + Z′²."""
    for k in range(len(normals)):
        zs, ys, wait, rest = normals[k], others[k], waits[k], central[k]
        v, next_v, decay, c = variance[k], variance[k + 1], table[k, 0], table[k, 1]
        for i in range(v.size):
            z, y, left = zs[i], ys[i], decay * v[i] - 2 * c * wait[i]
            events = left + 2 * z * root(c * left) + c * (z * z + y * y)
            next_v[i] = positive_part(c * rest[i] + (events if left > 0.0 else 0.0))


@kernel
def _integrate(variance: Doubles, table: Doubles, means: Doubles, integrals: Doubles) -> None:
    group = len(table) // len(means)
    for k in range(len(table)):
        v, next_v = variance[k], variance[k + 1]
        mean, integral = means[k // group], integrals[k // group]
        level, before, after = table[k, 0], table[k, 1], table[k, 2]
        rest, c = table[k, 3], table[k, 4]
        for i in range(0 if k % group else v.size):
            mean[i] = integral[i] = 0.0
        for i in range(v.size):
            mean[i] += level + before * v[i] + after * next_v[i]
            integral[i] += c * (v[i] + next_v[i]) + rest


@kernel
def _log_prices(
    dw: Singles,
    dz: Singles,
    table: Doubles,
    rho: float,
    means: Doubles,
    integrals: Doubles,
    volatility: Doubles,
    logs: Doubles,
) -> None:
    for k in range(len(dw)):
        w, z, mean, integral, b = dw[k], dz[k], means[k], integrals[k], volatility[k]
        x, next_x = logs[k], logs[k + 1]
        unit, growth, per_year = table[k, 0], table[k, 1], table[k, 2]
        for i in range(x.size):
            b[i] = root(integral[i] * per_year)
        for i in range(x.size):
            next_x[i] = x[i] + growth + mean[i] + b[i] * unit * (w[i] - rho * z[i])
