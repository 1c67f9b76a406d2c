"""Two ways to differentiate an expected payoff V in x = ln S, in σ, and in the growth μ = r − q."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.greeks.names import spreads
from mlmc_dist.finance.greeks.probe import Probe
from mlmc_dist.finance.greeks.scores import first_period, growth_score, volatility_score
from mlmc_dist.noise.arithmetic import elementwise, product, weighted_sum


class Derivatives(Protocol):
    def in_spot(self, probe: Probe, asset: int) -> Doubles:
        """∂V/∂x."""

    def in_volatility(self, probe: Probe, asset: int) -> Doubles:
        """∂V/∂σ."""

    def in_growth(self, probe: Probe) -> Doubles:
        """∂V/∂μ, for all the assets together."""


@dataclass(frozen=True)
class Pathwise:
    """The payoff's own derivative, for one that is continuous in its paths (Burgos and Giles 2012).

    It is a central difference over so short a move that the bias is of the size of rounding. So
    each contract's own kernels serve, bridges included.
    """

    move: float
    """As a share of the distance over which the price bends."""
    room: float = math.inf
    """How far x may move before the price itself has a kink."""

    def in_spot(self, probe: Probe, asset: int) -> Doubles:
        return _slope(probe, *self._spot_move(probe, asset))

    def in_volatility(self, probe: Probe, asset: int) -> Doubles:
        sigma = constant_volatilities(probe)
        step = self.move * float(sigma[asset])
        return _slope(probe, "volatility", lambda by: sigma + by * probe.only(asset), step)

    def in_growth(self, probe: Probe) -> Doubles:
        model, maturity = probe.model, probe.contract.maturity
        step = self.move * float(spreads(model, maturity).min()) / maturity
        return _slope(probe, "dividend", lambda by: model.each(model.dividend) - by, step)

    def bend(self, probe: Probe, asset: int) -> Doubles:
        """∂²V/∂x² − ∂V/∂x, for a payoff that is smooth in its paths."""
        key, moved, step = self._spot_move(probe, asset)
        up, down = (probe.paid_with(key, moved(by)) for by in (step, -step))
        square, half = step**-2, 0.5 / step
        terms = (square - half, up), (square + half, down), (-2 * square, probe.paid)
        return weighted_sum(probe.noise.tile, terms)

    def _spot_move(self, probe: Probe, asset: int) -> tuple[str, Callable[[float], Doubles], float]:
        spread = float(spreads(probe.model, probe.contract.maturity)[asset])
        spots, step = probe.model.spots(), min(self.move * spread, self.room / 2)
        return "spot", lambda by: spots * np.exp(by * probe.only(asset)), step


class Likelihood:
    """For a payoff that jumps, and looks at fixed dates: the paths' density is differentiated.

    The spot enters the density over the first period alone. There the payoff is also taken with
    that period's move reversed and removed, which cancels most of the noise (Giles' vibrato).
    """

    def in_spot(self, probe: Probe, asset: int) -> Doubles:
        move, precision = first_period(probe, asset)
        reverse, tile = _paid_with_shift(probe, asset, move, -2.0), probe.noise.tile
        odd = weighted_sum(tile, [(0.5, probe.paid), (-0.5, reverse)])
        return product(tile, odd, product(tile, move, precision))

    def in_volatility(self, probe: Probe, asset: int) -> Doubles:
        score = volatility_score(probe.noise, constant_volatilities(probe), asset)
        return product(probe.noise.tile, probe.paid, score)

    def in_growth(self, probe: Probe) -> Doubles:
        score = growth_score(probe.noise, constant_volatilities(probe))
        return product(probe.noise.tile, probe.paid, score)

    def bend(self, probe: Probe, asset: int) -> Doubles:
        """∂²V/∂x² − ∂V/∂x."""
        move, precision = first_period(probe, asset)
        reverse, still = (_paid_with_shift(probe, asset, move, times) for times in (-2.0, -1.0))
        return elementwise(probe.noise.tile, _vibrato, probe.paid, still, reverse, move, precision)


def constant_volatilities(probe: Probe) -> Doubles:
    if (sigma := probe.model.volatilities()) is None:
        raise TypeError(f"the {probe.model.kind} model has no constant volatility")
    return sigma


def _slope(probe: Probe, key: str, moved: Callable[[float], Doubles], step: float) -> Doubles:
    up, down = (probe.paid_with(key, moved(by)) for by in (step, -step))
    return elementwise(probe.noise.tile, _difference, up, down, 0.5 / step)


def _paid_with_shift(probe: Probe, asset: int, move: Doubles, times: float) -> Doubles:
    """The payoff when `times` × `move` is added to the asset's logarithm after time 0."""
    paths, tile = list(probe.logs), probe.noise.tile
    shifted = tile.doubles(probe.steps + 1)
    tile.do(_shift, paths[asset].values, move, times, shifted)
    paths[asset] = replace(paths[asset], values=shifted)
    return probe.paid_on(paths)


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
