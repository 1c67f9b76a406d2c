"""Geometric Brownian motion: dS = (r − q) S dt + σ S dW."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.readers import yearly
from mlmc_dist.finance.formulas.black_scholes import Lognormal, LognormalPair
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.models.base import Correlation, MarketModel, PerAsset, per_asset
from mlmc_dist.finance.models.traits import (
    ANTITHETIC,
    EULER,
    EXACT,
    MILSTEIN,
    TAMED,
    Markov,
    ModelTraits,
    Scheme,
)
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import affine
from mlmc_dist.noise.brownian import Increments


class Geometric(MarketModel):
    """Assets that each diffuse with a Brownian motion and a volatility of their own."""

    volatility: Annotated[PerAsset, per_asset(yearly(5, least=0))] = Field(
        description="the yearly volatility as a fraction, such as 0.2"
    )
    correlation: Correlation | None = Field(
        default=None,
        description="a matrix with a row for each asset, such as [[1, 0.5], [0.5, 1]], or none for "
        "independent assets",
    )

    def factor_correlation(self) -> Doubles:
        return self.checked_correlation(self.asset_count(), "a row and a column for each asset")

    def start(self, scheme: Scheme) -> Doubles:
        return np.log(self.spots()) if scheme.exact else self.spots()

    def evolve(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        return [self._asset(values, noise, scheme, k) for k, values in enumerate(state)]

    def diffusion_traits(self, maturity: float) -> ModelTraits:
        sigma = self.each(self.volatility)
        longest = 1 / max(1e-300, 4 * float(sigma.max()) ** 2, self.drift_rate(sigma, maturity))
        # The noise commutes, so Milstein needs no Lévy areas even for several assets.
        orders = {MILSTEIN: 2.0, EULER: 1.0, TAMED: 1.0, ANTITHETIC: 2.0}
        schemes = [scheme.having(order, longest) for scheme, order in orders.items()]
        # An asset with no noise has nothing to smooth a scheme's error over a strike or a barrier.
        schemes.insert(len(schemes) if sigma.min() else 0, EXACT.having(2.0, maturity))
        rows = np.column_stack([self.spots(), self.growth() * maturity, sigma * maturity**0.5])
        laws, law = [Lognormal(*row) for row in rows[:3].tolist()], Law()
        if len(laws) == 2:
            law = LognormalPair(laws[0], laws[1], self.correlation[0][1] if self.correlation else 0)
        return ModelTraits(
            tuple(schemes),
            weak_order=1.0,
            smooth_in_time=True,
            volatility=float(sigma.max()),
            positive=True,
            continuous=True,
            exposures=self.spots() * sigma,
            parameters=frozenset(["spot", "growth", "volatility"]),
            volatilities=sigma,
            markov=Markov(self._envelope, self.yields),
            law=laws[0] if len(laws) == 1 else law,
            black_scholes=laws[0] if len(laws) == 1 else None,
        )

    def _envelope(self, times: Doubles) -> tuple[Doubles, Doubles]:
        sigma = self.each(self.volatility)
        drift = np.outer(times, self.growth() - sigma**2 / 2)
        return np.log(self.spots()) + drift, np.outer(np.sqrt(times), sigma)

    def _asset(self, values: Doubles, noise: Increments, scheme: Scheme, k: int) -> Path:
        tile, grid, z, h = noise.tile, noise.grid, noise.shocks[k], noise.grid.lengths
        mu, sigma = self.growth()[k], self.each(self.volatility)[k]
        unit, log_drift = sigma * noise.unit, mu - sigma**2 / 2
        if scheme.exact:
            tile.do(_add, z, noise.by_step(log_drift * h, unit), values)
            return Path(
                tile,
                grid,
                values,
                True,
                lambda: {k: tile.constant(sigma, grid.steps)},
                lambda: tile.constant(log_drift),
            )
        if scheme == TAMED:
            tile.do(_tame, z, noise.by_step(mu * h, unit), 1 / self.spots()[k], values)
        elif scheme == EULER:
            tile.do(_multiply, z, noise.by_step(1 + mu * h, unit, 0.0), values)
        else:  # Milstein adds ½ σ² S (ΔW² − h)
            tile.do(_multiply, z, noise.by_step(1 + log_drift * h, unit, unit**2 / 2), values)
        return Path(
            tile,
            grid,
            values,
            False,
            lambda: {k: affine(tile, values[:-1], sigma)},
            lambda: affine(tile, values[-2], mu),
        )


class GBM(Geometric):
    """Geometric Brownian motion, dS = (r − q) S dt + σ S dW, for one asset or several.

    Example:
        >>> model = md.GBM(spot=100, rate=0.05, volatility=0.2)
    """

    per_asset_keys: ClassVar = ("volatility",)

    kind: Literal["gbm"] = "gbm"

    def declare(self, maturity: float) -> ModelTraits:
        return self.diffusion_traits(maturity)


@kernel
def _multiply(shocks: Singles, table: Doubles, values: Doubles) -> None:
    for k in range(len(shocks)):
        z, before, after = shocks[k], values[k], values[k + 1]
        c0, c1, c2 = table[k, 0], table[k, 1], table[k, 2]
        for i in range(z.size):
            after[i] = before[i] * (c0 + z[i] * (c1 + c2 * z[i]))


@kernel
def _add(shocks: Singles, table: Doubles, values: Doubles) -> None:
    for k in range(len(shocks)):
        z, before, after, drift, unit = (
            shocks[k],
            values[k],
            values[k + 1],
            table[k, 0],
            table[k, 1],
        )
        for i in range(z.size):
            after[i] = before[i] + (drift + unit * z[i])


@kernel
def _tame(shocks: Singles, table: Doubles, per_spot: float, values: Doubles) -> None:
    """Euler with the drift a h / (1 + |a| h) (Hutzenthaler, Jentzen and Kloeden 2012).

    a is measured in spots, so that the scheme does not depend on the currency's unit.
    """
    for k in range(len(shocks)):
        z, before, after, growth, unit = (
            shocks[k],
            values[k],
            values[k + 1],
            table[k, 0],
            table[k, 1],
        )
        for i in range(z.size):
            move = growth * before[i]
            after[i] = before[i] * (1 + unit * z[i]) + move / (1 + abs(move) * per_spot)
