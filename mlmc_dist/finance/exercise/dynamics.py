"""A model as a Markov chain: one step from any state, and where its states are likely to lie.

A state has a row for each log price, and then one for each variance that is random. There is one
Brownian factor for each row.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, positive_part
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.models.base import MarketModel
from mlmc_dist.finance.models.gbm import GBM
from mlmc_dist.finance.models.heston import Heston
from mlmc_dist.finance.models.heston_steps import quadratic_exponential
from mlmc_dist.noise.brownian import Noise

Shocks = NDArray[Any]
"""Independent standard normals by factor and path, in either precision."""

_HEAD_START = 0.2  # of the maturity: the first dates too need states on both sides of the spot
_VARIANCE_REACH = 4
_INFLATION = 1.25
_LEAST_SPREAD = 1e-4


@dataclass(frozen=True)
class Dynamics(ABC):
    scheme: ClassVar[str]
    exact: ClassVar[bool] = False

    model: MarketModel
    times: Doubles
    """Equally spaced, from 0 to the maturity."""

    @abstractmethod
    def start(self) -> Doubles: ...

    @abstractmethod
    def advance(self, tile: LoopTile, state: Doubles, shocks: Shocks) -> Doubles:
        """Record the state one step later."""

    @abstractmethod
    def moments(self, times: Doubles) -> tuple[Doubles, Doubles]:
        """A rough mean and deviation by time and row; for a variance, those of its root."""

    def scatter(self, tile: LoopTile, shocks: Shocks, date: Counter, offset: int = 0) -> Doubles:
        """Record states that cover those of a date with room to spare: a regression's design."""
        centre = self.moments(self.times)[0]
        spread = self.moments(self.times + _HEAD_START * self.times[-1])[1]
        table = np.stack([centre, _INFLATION * spread + _LEAST_SPREAD], axis=1)
        state, assets = tile.doubles(len(shocks)), self.model.asset_count()
        mixed = _mixed(tile, self.model.factor_correlation()[:assets, :assets], shocks[:assets])
        tile.do(_scatter, tile.row(table, date, offset), mixed, state[:assets])
        return state


@dataclass(frozen=True)
class Lognormal(Dynamics):
    scheme: ClassVar = "exact"
    exact: ClassVar = True

    model: GBM

    def start(self) -> Doubles:
        return np.log(self.model.spots())

    def advance(self, tile: LoopTile, state: Doubles, shocks: Shocks) -> Doubles:
        (mean,), (spread,) = self.moments(self.times[1:2])
        loadings = spread[:, None] * _root(self.model.factor_correlation())
        after = tile.doubles(len(state))
        tile.do(_shift, state, mean - self.start(), after)
        tile.do(_add_mixed, loadings, shocks, after)
        return after

    def moments(self, times: Doubles) -> tuple[Doubles, Doubles]:
        sigma = self.model.volatilities()
        drift = self.model.growth() - sigma**2 / 2
        return self.start() + np.outer(times, drift), np.outer(np.sqrt(times), sigma)


class VarianceRange(NamedTuple):
    """ln(v + floor) seldom lies further than `radius` from `middle`."""

    floor: float
    middle: float
    radius: float


@dataclass(frozen=True)
class StochasticVariance(Dynamics):
    scheme: ClassVar = "qe"

    model: Heston

    def start(self) -> Doubles:
        return np.concatenate([np.log(self.model.spots()), self.model.each(self.model.v0)])

    def advance(self, tile: LoopTile, state: Doubles, shocks: Shocks) -> Doubles:
        correlation, after = self.model.factor_correlation(), tile.doubles(len(state))
        noise = Noise(tile, float(self.times[1]), 1, correlation)
        noise.shocks = cast(Singles, _mixed(tile, correlation, shocks)[:, None])
        for asset in self.model.assets():
            with tile.aside() as step:
                walk = quadratic_exponential(asset, noise, 1)
            rows = {asset.w: walk.path.values, asset.z: walk.variance}
            for k, values in rows.items():
                tile.copy(state[k], values[0])
            tile.play(step)
            for k, values in rows.items():
                tile.copy(values[1], after[k])
        return after

    def moments(self, times: Doubles) -> tuple[Doubles, Doubles]:
        model, t = self.model, times[:, None]
        v0, kappa, theta, xi = (model.each(getattr(model, key)) for key in model.per_asset_keys)
        kappa = kappa.clip(min=1e-9)
        decay, span = np.exp(-kappa * t), -np.expm1(-kappa * t) / kappa
        mean, integral = theta + (v0 - theta) * decay, (theta * t + (v0 - theta) * span).clip(min=0)
        variance = xi**2 * span * (v0 * decay + theta * kappa * span / 2)
        # (a + b Z)² has that mean and variance, or is too skewed to have both.
        a_squared = np.sqrt((mean**2 - variance / 2).clip(min=0))
        b_squared = variance / (2 * (mean + a_squared) + 1e-300)
        logs = np.log(model.spots()) + model.growth() * t - integral / 2
        return np.hstack([logs, np.sqrt(a_squared)]), np.sqrt(np.hstack([integral, b_squared]))

    def scatter(self, tile: LoopTile, shocks: Shocks, date: Counter, offset: int = 0) -> Doubles:
        """Variances fill their whole range at every price, so no polynomial is extrapolated."""
        state, assets = super().scatter(tile, shocks, date, offset), self.model.asset_count()
        tile.do(_fill_range, *self.variance_range(), shocks[assets:], state[assets:])
        return state

    def variance_range(self) -> VarianceRange:
        times = np.linspace(0, self.times[-1], 17)
        centre, spread = (x[:, self.model.asset_count() :] for x in self.moments(times))
        floor = self.model.typical_volatility() ** 2 / 4 + 1e-12
        low = math.log(max(0, (centre - _VARIANCE_REACH * spread).min()) ** 2 + floor)
        high = math.log((centre + _VARIANCE_REACH * spread).max() ** 2 + floor)
        return VarianceRange(floor, (low + high) / 2, (high - low) / 2 + 1e-3)


def _root(correlation: Doubles) -> Doubles:
    """Cholesky's factor, with a column of zeros for a factor that the earlier ones explain."""
    rest, root = correlation.copy(), np.zeros_like(correlation)
    for k in range(len(rest)):
        if rest[k, k] > 1e-10:
            root[k:, k] = rest[k:, k] / math.sqrt(rest[k, k])
            rest -= np.outer(root[:, k], root[:, k])
    return root


def _mixed(tile: LoopTile, correlation: Doubles, shocks: Shocks) -> Doubles:
    mixed = tile.reset(tile.doubles(len(shocks)))
    tile.do(_add_mixed, _root(correlation), shocks, mixed)
    return mixed


@kernel
def _shift(state: Doubles, drift: Doubles, after: Doubles) -> None:
    for j in range(len(state)):
        row, move, out = state[j], drift[j], after[j]
        for i in range(out.size):
            out[i] = row[i] + move


@kernel
def _add_mixed(loadings: Doubles, shocks: Shocks, total: Doubles) -> None:
    for j in range(len(total)):
        for k in range(j + 1):
            weight, z, out = loadings[j, k], shocks[k], total[j]
            if weight != 0:
                for i in range(out.size):
                    out[i] += weight * z[i]


@kernel
def _scatter(place: Doubles, mixed: Doubles, logs: Doubles) -> None:
    for j in range(len(logs)):
        centre, spread, z, out = place[0, j], place[1, j], mixed[j], logs[j]
        for i in range(out.size):
            out[i] = centre + spread * z[i]


@kernel
def _fill_range(
    floor: float, middle: float, radius: float, shocks: Shocks, variances: Doubles
) -> None:
    for j in range(len(variances)):
        z, out = shocks[j], variances[j]
        for i in range(out.size):
            place = min(max(0.6 * z[i], -1.0), 1.0)
            out[i] = positive_part(exp(middle + radius * place) - floor)
