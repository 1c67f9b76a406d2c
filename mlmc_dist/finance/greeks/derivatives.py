"""Two ways to differentiate a price V in x = ln S, in σ, in the growth r − q and in time."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.greeks.names import deviations
from mlmc_dist.finance.greeks.revaluation import Revaluation
from mlmc_dist.finance.greeks.scores import first_period, parameter_score, spot_score
from mlmc_dist.noise.arithmetic import affine, elementwise, product, weighted_sum

LONG_MOVE = 1e-3
"""For a second difference, and for a barrier's bridge, which is in single precision."""

TOUCHING = 1e-6
"""A spot within this share of a barrier has no room to move."""


class Derivatives(Protocol):
    def in_spot(self, value: Revaluation, asset: int) -> Doubles:
        """∂V/∂x."""

    def in_volatility(self, value: Revaluation, asset: int) -> Doubles:
        """∂V/∂σ."""

    def in_growth(self, value: Revaluation) -> Doubles:
        """∂V/∂μ, for all the assets together."""

    def in_time(self, value: Revaluation) -> Doubles:
        """∂V/∂t."""


@dataclass(frozen=True)
class Pathwise:
    """The payoff's own derivative, for one that is continuous in its paths (Burgos and Giles 2012).

    It is a central difference over so short a move that the bias is of the size of rounding. So
    each contract's own kernels serve, bridges included.
    """

    move: float = 1e-5
    """As a share of the distance over which the price bends."""
    room: float = math.inf
    """How far x may move before the price itself has a kink."""

    def in_spot(self, value: Revaluation, asset: int) -> Doubles:
        return _slope(value, "spot", asset, self._spot_step(value, asset))

    def in_volatility(self, value: Revaluation, asset: int) -> Doubles:
        return _slope(value, "volatility", asset, self.move * _volatility(value, asset))

    def in_growth(self, value: Revaluation) -> Doubles:
        maturity = value.market.maturity
        step = self.move * float(deviations(value.market, maturity).min()) / maturity
        return _slope(value, "growth", 0, step)

    def in_time(self, value: Revaluation) -> Doubles:
        return _slope(value, "time", 0, self.move * value.first_knot)

    def gamma(self, value: Revaluation, asset: int) -> Doubles:
        """∂²V/∂x² − ∂V/∂x, for a payoff that is smooth in its paths."""
        step = self._spot_step(value, asset)
        up, down = (value.paid_with("spot", asset, by) for by in (step, -step))
        square, half = step**-2, 0.5 / step
        terms = (square - half, up), (square + half, down), (-2 * square, value.paid)
        return weighted_sum(value.tile, terms)

    def _spot_step(self, value: Revaluation, asset: int) -> float:
        deviation = float(deviations(value.market, value.market.maturity)[asset])
        return min(self.move * deviation, self.room / 2)


class Likelihood:
    """For a payoff that jumps, and looks at fixed dates: the paths' density is differentiated.

    The spot enters the density over the first period alone. There the payoff is also taken with
    that period's move reversed and removed, which cancels most of the noise (Giles' vibrato).
    """

    def in_spot(self, value: Revaluation, asset: int) -> Doubles:
        if value.market.traits.scales_until <= value.market.maturity:
            return product(value.tile, value.paid, spot_score(value, asset))
        move, precision = first_period(value, asset)
        reverse, tile = _paid_with_shift(value, asset, move, -2.0), value.tile
        odd = weighted_sum(tile, [(0.5, value.paid), (-0.5, reverse)])
        return product(tile, odd, product(tile, move, precision))

    def in_volatility(self, value: Revaluation, asset: int) -> Doubles:
        score = parameter_score(value, "volatility", asset, _volatility(value, asset))
        return product(value.tile, value.paid, score)

    def in_growth(self, value: Revaluation) -> Doubles:
        score = parameter_score(value, "growth", 0, 1 / value.market.maturity)
        return product(value.tile, value.paid, score)

    def in_time(self, value: Revaluation) -> Doubles:
        score, soon = parameter_score(value, "time", 0, value.first_knot), 1e-6 * value.first_knot
        rate = -math.log(value.market.discounts(soon)) / soon
        return product(value.tile, value.paid, affine(value.tile, score, 1.0, rate))

    def gamma(self, value: Revaluation, asset: int) -> Doubles:
        """∂²V/∂x² − ∂V/∂x."""
        move, precision = first_period(value, asset)
        reverse, still = (_paid_with_shift(value, asset, move, times) for times in (-2.0, -1.0))
        return elementwise(value.tile, _vibrato, value.paid, still, reverse, move, precision)


def _volatility(value: Revaluation, asset: int) -> float:
    own = value.market.traits.volatilities
    return value.market.volatility if own is None else float(own[asset])


def _slope(value: Revaluation, parameter: str, asset: int, step: float) -> Doubles:
    up, down = (value.paid_with(parameter, asset, by) for by in (step, -step))
    return elementwise(value.tile, _difference, up, down, 0.5 / step)


def _paid_with_shift(value: Revaluation, asset: int, move: Doubles, times: float) -> Doubles:
    """The payoff when `times` × `move` is added to the asset's logarithm after time 0."""
    paths, tile = list(value.logs), value.tile
    shifted = tile.doubles(paths[asset].steps + 1)
    tile.do(_shift, paths[asset].values, move, times, shifted)
    paths[asset] = replace(paths[asset], values=shifted)
    return value.paid_on(paths)


@kernel
def _difference(up: Doubles, down: Doubles, factor: float, out: Doubles) -> None:
    """Unlike a weighted sum, whose products round, it is exactly 0 where the two are equal."""
    for i in range(out.size):
        out[i] = factor * (up[i] - down[i])


@kernel
def _shift(values: Doubles, move: Doubles, times: float, shifted: Doubles) -> None:
    for k in range(len(values)):
        row, out, factor = values[k], shifted[k], times if k else 0.0
        for i in range(out.size):
            out[i] = row[i] + factor * move[i]


@kernel
def _vibrato(
    paid: Doubles, still: Doubles, reverse: Doubles, move: Doubles, precision: Doubles, out: Doubles
) -> None:
    for i in range(out.size):
        score = move[i] * precision[i]
        even, odd = (paid[i] + reverse[i]) / 2 - still[i], (paid[i] - reverse[i]) / 2
        out[i] = even * (score * score - precision[i]) - odd * score
