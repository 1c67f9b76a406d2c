"""Heston's model: dS = (r − q) S dt + √v S dW, and dv = κ (θ − v) dt + ξ √v dZ."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.readers import number
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.formulas.fourier import LogMoment, Transformed, Variance
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.models.base import Correlation, PerAsset, per_asset
from mlmc_dist.finance.models.heston_choice import Conditional
from mlmc_dist.finance.models.heston_exact import VariancePath
from mlmc_dist.finance.models.heston_steps import (
    Asset,
    full_truncation,
    log_milstein,
    quadratic_exponential,
)
from mlmc_dist.finance.models.market_model import MarketModel
from mlmc_dist.finance.models.traits import (
    ANTITHETIC,
    CHI_SQUARE,
    CONDITIONAL_QE,
    EULER,
    MILSTEIN,
    QE,
    ModelTraits,
    Scheme,
)
from mlmc_dist.finance.paths.conditioning import Deferred, Normal
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments, Noise

VARIANCE_KEYS = ("v0", "kappa", "theta", "xi")

_Variance = Annotated[PerAsset, per_asset(number(0, 25))]
_STEPPERS = {
    QE: quadratic_exponential,
    EULER: full_truncation,
    MILSTEIN: log_milstein,
    ANTITHETIC: log_milstein,
}


@dataclass(frozen=True)
class _GivenVariances(Increments):
    """The noise of the `chi-square` scheme."""

    variances: Sequence[VariancePath]
    are_leaps: bool


class StochasticVariance(MarketModel):
    """The state is the prices or their logarithms, and then the variances."""

    v0: _Variance = Field(description="the variance now, such as 0.04 for a volatility of 20%")
    kappa: Annotated[PerAsset, per_asset(number(0, 1e4))] = Field(
        description="the yearly speed of mean reversion, such as 2"
    )
    theta: _Variance = Field(description="the long-run variance, such as 0.04")
    xi: Annotated[PerAsset, per_asset(number(0, 25))] = Field(
        description="the volatility of the variance, such as 0.3"
    )
    rho: Annotated[float, PlainValidator(number(-1, 1))] | None = Field(
        default=None,
        description="the correlation of the price with its variance, such as -0.5, or none for 0",
    )
    correlation: Correlation | None = Field(
        default=None, description="a 2n × 2n matrix in the order W1..Wn, Z1..Zn, in place of rho"
    )

    def check(self) -> None:
        self.check_apart("correlation", "rho")
        if self.rho is not None and self.asset_count() > 1:
            remedy = "Give model.correlation: 2n × 2n, in the order W1..Wn, Z1..Zn."
            raise self.refusal("rho", f"which serves one asset only. {remedy}")
        super().check()

    def factor_correlation(self) -> Doubles:
        if self.rho is not None:
            return np.array([[1, self.rho], [self.rho, 1]], np.float64)
        return self.checked_correlation(2 * self.asset_count(), "the order W1..Wn, Z1..Zn")

    def start(self, scheme: Scheme) -> Doubles:
        prices = self.spots() if scheme == EULER else np.log(self.spots())
        return np.concatenate([prices, self.each(self.v0)])

    def diffuse(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        count, grid = self.asset_count(), noise.grid
        assets = [
            Asset(k, count + k, self.growth(k, grid), state[k], state[count + k])
            for k in range(count)
        ]
        if isinstance(noise, _GivenVariances):
            paths = [noise.variances[k].log_prices(one, noise) for k, one in enumerate(assets)]
            leaps = noise if noise.are_leaps else None
            return [replace(path, conditional=True, leaps=leaps) for path in paths]
        step = _STEPPERS[QE if scheme == CONDITIONAL_QE else scheme]
        paths = [step(*pair, noise) for pair in zip(assets, self.variances(), strict=True)]
        return [replace(path, conditional=scheme.conditional) for path in paths]

    def simulate(self, noise: Noise, grid: TimeGrid, scheme: Scheme) -> Sequence[Path]:
        if scheme.name != CHI_SQUARE.name:
            return super().simulate(noise, grid, scheme)
        variances = [VariancePath(one, k, noise, grid) for k, one in enumerate(self.variances())]

        def record() -> Sequence[Path]:
            own = np.sqrt([1 - one.given.rho**2 for one in variances])
            steps = noise.leaps(own) if scheme.leaps else noise.increments(grid)
            state = noise.tile.doubles(2 * len(variances), steps.grid.steps + 1)
            state[:, 0] = self.start(scheme)[:, None]
            given = _GivenVariances(**vars(steps), variances=variances, are_leaps=scheme.leaps)
            return self.evolve(state, given, scheme)

        return Deferred(record, lambda: self.final_law(variances[0]), len(variances))

    def final_law(self, variance: VariancePath) -> Normal:
        """That of an asset's log price, given its variance's path."""
        growth = self.growth(variance.asset, variance.grid) * variance.grid.lengths
        return variance.final_law(math.log(self.spots()[variance.asset]) + growth.sum())

    def check_tails(self, maturity: float) -> None:
        if maturity >= (limit := min(one.explosion_time(1.5) for one in self.variances())):
            raise self.refusal(
                "xi",
                f"so after {limit:.3g} years the price has no moment of order 1.5, and samples "
                "would understate both this payoff and its error. Shorten contract.maturity, or "
                "price a put and use parity.",
            )

    def variances(self) -> list[Variance]:
        count, matrix = self.asset_count(), self.correlation
        rho = [matrix[k][count + k] if matrix else self.rho or 0.0 for k in range(count)]
        keys = (self.each(getattr(self, key)) for key in VARIANCE_KEYS)
        return [Variance(*row) for row in np.column_stack([*keys, rho]).tolist()]

    def typical_variances(self) -> Doubles:
        return np.array([max(one.v0, one.theta if one.kappa else 0) for one in self.variances()])

    def log_moments(self, asset: int, maturity: float) -> tuple[LogMoment, ...]:
        """Of the independent factors that make up the final price over its forward."""
        return (functools.partial(self.variances()[asset].log_moment, maturity),)

    def diffusion_traits(self, maturity: float) -> ModelTraits:
        sigma, variances = math.sqrt(self.typical_variances().max()), self.variances()
        # Longer steps miss the mean reversion, and can give the price an infinite variance.
        rate = max(1e-300, *(max(one.kappa, 2 * one.xi) for one in variances))
        of_euler = max(rate, 4 * sigma**2, self.drift_rate(self.each(sigma), maturity))
        # Measured, roughly: grids part ways whenever the variance touches zero.
        order = min(6 * one.kappa * one.theta / one.xi**2 if one.xi**2 else 2 for one in variances)
        schemes = tuple(
            scheme.having(
                min(order, 2.0 if scheme.antithetic else 1.0),
                1 / (of_euler if scheme == EULER else rate),
            )
            for scheme in _STEPPERS
        )
        # A path that changes between QE's two branches is not continuous in the step's length.
        one_branch = all(one.xi**2 <= 3 * one.kappa * one.theta for one in variances)
        traits = ModelTraits(
            schemes,
            commutes=not any(one.xi for one in variances),
            volatility=sigma,
            exposures=self.spots() * (self.typical_variances() > 0),
            parameters=frozenset(["spot", "growth", *["time"] * one_branch]),
            law=self._law(maturity),
        )
        if maturity and self.typical_variances().all() and self._has_final_law():
            choice = Conditional.of(variances, self.factor_correlation(), schemes[0])
            traits = replace(traits, schemes=(*schemes, *choice.schemes), preference=choice)
        return self.with_market_data(traits, maturity, self._envelope)

    @classmethod
    def _has_final_law(cls) -> bool:
        """Whether `final_law` was written for these steps. A subclass may have added to them."""
        names = {"simulate", "evolve", "diffuse", "final_law"}
        return "final_law" in next(vars(one) for one in cls.__mro__ if names & vars(one).keys())

    def _law(self, maturity: float) -> Law:
        def own(k: int, second: Transformed | None = None) -> Transformed:
            growth = float(self.average_growth(maturity)[k]) * maturity
            return Transformed(
                float(self.spots()[k]), growth, self.log_moments(k, maturity), second
            )

        if (count := self.asset_count()) == 1:
            return own(0)
        independent = count == 2 and not self.factor_correlation()[::2, 1::2].any()
        return own(0, own(1)) if independent else Law()

    def _envelope(self, times: Doubles) -> tuple[Doubles, Doubles]:
        v0, kappa, theta, xi = (self.each(getattr(self, key)) for key in VARIANCE_KEYS)
        t, kappa = times[:, None], kappa.clip(min=1e-9)
        decay, span = np.exp(-kappa * t), -np.expm1(-kappa * t) / kappa
        mean, integral = theta + (v0 - theta) * decay, (theta * t + (v0 - theta) * span).clip(min=0)
        variance = xi**2 * span * (v0 * decay + theta * kappa * span / 2)
        # (a + b Z)² has that mean and variance, or is too skewed to have both.
        a_squared = np.sqrt((mean**2 - variance / 2).clip(min=0))
        b_squared = variance / (2 * (mean + a_squared) + 1e-300)
        logs = self.log_forwards(times) - integral / 2
        return np.hstack([logs, np.sqrt(a_squared)]), np.sqrt(np.hstack([integral, b_squared]))


class Heston(StochasticVariance):
    """Stochastic volatility for one asset, or several correlated ones.

    dS = (r − q) S dt + √v S dW, and dv = κ (θ − v) dt + ξ √v dZ.

    Example:
        >>> model = md.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, xi=0.3, rho=-0.6)
    """

    per_asset_keys: ClassVar = VARIANCE_KEYS

    kind: Literal["heston"] = "heston"

    def declare(self, maturity: float) -> ModelTraits:
        return self.diffusion_traits(maturity)
