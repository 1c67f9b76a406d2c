"""Geometric Brownian motion: dS = (r − q) S dt + σ S dW."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.readers import yearly
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.curves import (
    Level,
    VolatilityCurve,
    accrued,
    average,
    curve_knots,
    over_steps,
    read_level,
)
from mlmc_dist.finance.formulas.black_scholes import Lognormal, LognormalPair
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.models.base import per_asset
from mlmc_dist.finance.models.market_model import OwnMotions
from mlmc_dist.finance.models.traits import (
    ANTITHETIC,
    EULER,
    EXACT,
    MILSTEIN,
    TAMED,
    ModelTraits,
    Scheme,
)
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import affine, scale_rows
from mlmc_dist.noise.brownian import Increments


class Geometric(OwnMotions):
    """Volatilities that depend on time at most."""

    volatility: Annotated[
        Level | tuple[Level, ...], per_asset(read_level(VolatilityCurve, yearly(5, least=0)))
    ] = Field(
        description="the yearly volatility as a fraction, such as 0.2, or a curve {times, values}"
    )

    def knots(self) -> Sequence[float]:
        return [*super().knots(), *curve_knots(*self.entries("volatility"))]

    def start(self, scheme: Scheme) -> Doubles:
        return np.log(self.spots()) if scheme.exact else self.spots()

    def diffuse(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        return [self._asset(values, noise, scheme, k) for k, values in enumerate(state)]

    def log_moves(self, grid: TimeGrid) -> tuple[Doubles, Doubles]:
        variances = np.diff(self._variances(grid.times), axis=0).T
        growth = np.array([self.growth(k, grid) * grid.lengths for k in range(len(variances))])
        return growth - variances / 2, np.sqrt(variances)

    def implied_volatilities(self, maturity: float) -> Doubles:
        return np.array([average(one, maturity) for one in self.entries("volatility")])

    def diffusion_traits(self, maturity: float) -> ModelTraits:
        sigma, knots = self.implied_volatilities(maturity), curve_knots(*self.entries("volatility"))
        least = most = sigma
        if knots:
            grid = TimeGrid.through([*(t for t in knots if t < maturity), maturity])
            forward = [over_steps(one, grid) for one in self.entries("volatility")]
            least, most = (np.array(list(map(extreme, forward))) for extreme in (np.min, np.max))
        longest = 1 / max(1e-300, 4 * float(most.max()) ** 2, self.drift_rate(sigma, maturity))
        orders = {MILSTEIN: 2.0, EULER: 1.0, TAMED: 1.0, ANTITHETIC: 2.0}
        schemes = [scheme.having(order, longest) for scheme, order in orders.items()]
        # An asset with no noise has nothing to smooth a scheme's error over a strike or a barrier.
        schemes.insert(len(schemes) if least.min() else 0, EXACT.having(2.0, maturity))
        terms = self.spots(), self.average_growth(maturity) * maturity, sigma * maturity**0.5
        laws, law = [Lognormal(*row) for row in np.column_stack(terms)[:3].tolist()], Law()
        if len(laws) == 2 and not (knots and self.correlation):
            law = LognormalPair(laws[0], laws[1], self.correlation[0][1] if self.correlation else 0)
        traits = ModelTraits(
            tuple(schemes),
            commutes=True,
            # Over a step in which volatilities change, moves are less correlated than their noise.
            exact_knots=tuple(knots) if self.correlation and len(laws) > 1 else (),
            volatility=float(sigma.max()),
            exposures=self.spots() * sigma,
            parameters=frozenset(["spot", "growth", "volatility", "time"]),
            volatilities=np.where(least > 1e-6, sigma, least),
            law=laws[0] if len(laws) == 1 else law,
            black_scholes=laws[0] if len(laws) == 1 and not knots else None,
        )
        traits = self.with_market_data(traits, maturity, self.lognormal_envelope(self._variances))
        lognormal = len(laws) == 1 and not traits.drops
        return replace(traits, markov=traits.markov and traits.markov._replace(lognormal=lognormal))

    def _variances(self, times: Doubles) -> Doubles:
        return np.column_stack([accrued(one, times, 2) for one in self.entries("volatility")])

    def _asset(self, values: Doubles, noise: Increments, scheme: Scheme, k: int) -> Path:
        tile, grid, z, h = noise.tile, noise.grid, noise.shocks[k], noise.grid.lengths
        mu, sigma = self.growth(k, grid), over_steps(self.entries("volatility")[k], grid)
        unit, log_drift = sigma * noise.unit, mu - sigma**2 / 2
        if scheme.exact:
            tile.do(_add, z, noise.by_step(log_drift * h, unit), values)
            return Path(
                tile,
                grid,
                values,
                True,
                lambda: {k: tile.constant(sigma, grid.steps)},
                lambda: tile.constant(np.ravel(log_drift)[-1]),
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
            lambda: {k: scale_rows(tile, values[:-1], sigma)},
            lambda: affine(tile, values[-2], np.ravel(mu)[-1]),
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
        z, before, after = shocks[k], values[k], values[k + 1]
        drift, unit = table[k, 0], table[k, 1]
        for i in range(z.size):
            after[i] = before[i] + (drift + unit * z[i])


@kernel
def _tame(shocks: Singles, table: Doubles, per_spot: float, values: Doubles) -> None:
    """Euler with the drift a h / (1 + |a| h) (Hutzenthaler, Jentzen and Kloeden 2012).

    a is measured in spots, so that the scheme does not depend on the currency's unit.
    """
    for k in range(len(shocks)):
        z, before, after = shocks[k], values[k], values[k + 1]
        growth, unit = table[k, 0], table[k, 1]
        for i in range(z.size):
            move = growth * before[i]
            after[i] = before[i] * (1 + unit * z[i]) + move / (1 + abs(move) * per_spot)
