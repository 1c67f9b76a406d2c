"""Estimators of S² × gamma = ∂²V/∂x² − ∂V/∂x for a payoff with a kink, from first derivatives.

A second difference of such a payoff has a variance that grows without bound as the move shrinks.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.greeks.derivatives import Derivatives
from mlmc_dist.finance.greeks.revaluation import Revaluation
from mlmc_dist.finance.greeks.scores import first_period
from mlmc_dist.finance.market import Simulation
from mlmc_dist.noise.arithmetic import affine, elementwise, product, weighted_sum


@dataclass(frozen=True)
class Weighted:
    """The pathwise ∂V/∂x is a payoff too, and a score differentiates it once more."""

    first: Derivatives
    reach: float = 1.0
    """How much of the first period's move reaches what is paid on: ½ for a mean over it."""

    def __call__(self, value: Revaluation, asset: int) -> Doubles:
        tile = value.tile
        score = product(tile, *first_period(value, asset))
        weight = affine(tile, score, 1 / self.reach, -1.0)
        return product(tile, self.first.in_spot(value, asset), weight)


@dataclass(frozen=True)
class OfAverage:
    """Likewise for I = ∫S dt under GBM, whose score is 1 + 2 ∫S dW / (σ I).

    Moving each dW by S dt moves ln I by σ I / 2, and σ ∫S dW is S(T) − S(0) − μ I.
    """

    first: Derivatives
    average: Callable[[Simulation], Doubles]

    def __call__(self, value: Revaluation, asset: int) -> Doubles:
        tile, (mu, sigma) = value.tile, _coefficients(value)
        average, (final,) = self.average(value.simulation(value.paths)), value.paths[0].observe()
        terms = value.market.spots[0], mu, value.market.maturity, 2 / sigma**2
        weight = elementwise(tile, _average_weight, final, average, *terms)
        return product(tile, self.first.in_spot(value, asset), weight)


@dataclass(frozen=True)
class FromEquation:
    """For a contract whose price solves Black and Scholes' equation in the spot and the maturity.

    Discounting aside, ∂V/∂T = μ ∂V/∂x + ½ σ² S² gamma. And T enters through μT and σ²T alone, so
    T ∂V/∂T = μ ∂V/∂μ + ½ σ ∂V/∂σ.
    """

    first: Derivatives
    share: float = 1.0

    def __call__(self, value: Revaluation, asset: int) -> Doubles:
        (mu, sigma), time, first = _coefficients(value), value.market.maturity, self.first
        factor = 2 * self.share / (sigma**2 * time)
        terms = [
            (factor * mu, first.in_growth(value)),
            (factor * sigma / 2, first.in_volatility(value, asset)),
            (-factor * mu * time, first.in_spot(value, asset)),
        ]
        return weighted_sum(value.tile, terms)


def zero(value: Revaluation, asset: int) -> Doubles:
    """For a price that is linear in the spot."""
    return value.tile.constant(0.0)


def _coefficients(value: Revaluation) -> tuple[float, float]:
    """μ and σ."""
    if (asset := value.market.traits.black_scholes) is None:
        raise TypeError("this estimator of gamma needs the Black-Scholes model")
    return asset.growth / value.market.maturity, value.market.volatility


@kernel
def _average_weight(
    final: Doubles,
    average: Doubles,
    spot: float,
    growth: float,
    maturity: float,
    factor: float,
    out: Doubles,
) -> None:
    for i in range(out.size):
        out[i] = factor * ((final[i] - spot) / (maturity * average[i]) - growth)
