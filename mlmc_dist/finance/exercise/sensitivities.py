"""The Greeks of early exercise, from the paths of the lower bound.

Vega and rho differentiate what each path is paid, with its stopping time held fixed. For the best
policy that is exact, since a move of the exercise boundary changes nothing to first order.

For delta, the bound's sample is the fitted value V after one step, plus a small remainder R that
holds all the later steps. V is differentiated along the path. R jumps where the policy stops, so
the first step's score weighs it. The sum is the exact delta of the policy's own value, which
differs from the best policy's only to second order in the exercise boundary.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.problem import Greek
from mlmc_dist.finance.exercise.chain import Shocks
from mlmc_dist.finance.exercise.european import european_now
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.finance.exercise.value import ValueFunction
from mlmc_dist.finance.greeks.names import (
    SINGULAR,
    check_greeks,
    deviations,
    is_singular,
    name_greeks,
    refusal,
)
from mlmc_dist.finance.market import Market
from mlmc_dist.noise.arithmetic import affine, elementwise, weighted_sum

_MOVE = 1e-3  # of one step's deviation
_PARAMETER_MOVE = 1e-5  # of the change in a parameter over which the price bends
_FIRST = np.ones(1, np.int64)


def early_greeks(kinds: Sequence[str], stopping: Stopping) -> tuple[Greek, ...]:
    if not kinds:
        return ()
    if not set(kinds) <= {"delta", "vega", "rho"}:
        raise refusal(
            kinds, "but early exercise has estimators for delta, vega and rho only. Keep to those."
        )
    if "delta" in kinds and is_singular(stopping.market):
        raise refusal(kinds, f"but {SINGULAR}. Remove it.")
    if stopping.payoff_now() and not stopping.is_american:
        raise refusal(kinds, "but exercise today may be best. Remove it, or today's date.")
    check_greeks(kinds, stopping.market, stopping.contract.kind, {})
    return tuple(name_greeks(kinds, stopping.market))


class MovedPaths:
    """Paths on the same noise, with a volatility or the rate moved up and down."""

    def __init__(self, tile: LoopTile, function: ValueFunction, greek: Greek) -> None:
        stopping, self._tile = function.stopping, tile
        self._step = _PARAMETER_MOVE / greek.unit
        self._sides = []
        for by in (self._step, -self._step):
            parameter = "volatility" if greek.kind == "vega" else "rate"
            model = stopping.market.model.moved(parameter, greek.asset, by)
            market = Market.of(model, stopping.market.maturity)
            chain = replace(
                stopping.chain, market=market, markov=market.traits.markov or stopping.chain.markov
            )
            moved = replace(function, stopping=replace(stopping, chain=chain))
            self._sides.append((moved, chain.started(tile)))

    def advance(self, shocks: Shocks, jumps: Doubles | None, date: Counter) -> Doubles:
        """Record the step to the date, and the derivative of what exercise then pays."""
        tile, gains, controls = self._tile, [], []
        for function, state in self._sides:
            tile.copy(function.stopping.chain.advance(tile, state, shocks, date, jumps), state)
            gains.append(function.at(tile, state, date).gain)
            controls.append(european_now(function.stopping))
        rise = weighted_sum(tile, [(1, gains[0]), (-1, gains[1])])
        return affine(tile, rise, 0.5 / self._step, (controls[0] - controls[1]) / (2 * self._step))


class FirstStep:
    """Keeps the first step of a tile's paths. It draws no noise of its own."""

    def __init__(self, tile: LoopTile, function: ValueFunction) -> None:
        self._tile = tile
        self._function = function
        self._shocks, self._state = tile.doubles(2, function.stopping.factors)
        self._expected = tile.doubles()

    def watch(self, date: Counter, shocks: NDArray[Any], state: Doubles, expected: Doubles) -> None:
        """Record this inside the loop over the dates."""
        pairs = (shocks, self._shocks), (state, self._state), (expected, self._expected)
        for source, target in pairs:
            self._tile.do(_keep_first, date, source.reshape(-1), target.reshape(-1))

    def deltas(self, bounds: Sequence[Doubles], control: float, asset: int) -> list[Doubles]:
        """The delta of each lower bound. `control` is the known part that they all hold."""
        tile, spot = self._tile, self._function.stopping.market.spots[asset]
        slope, weight = self._slope(asset), self._score(asset)
        given = self._expected, control, weight, slope, 1 / spot
        return [elementwise(tile, _delta, paid, *given) for paid in bounds]

    def _slope(self, asset: int) -> Doubles:
        """Of V in ln S, with that of the European control."""
        tile, stopping = self._tile, self._function.stopping
        step = _MOVE * float(deviations(stopping.market, stopping.times[1])[asset])
        only = np.eye(stopping.factors)[asset]
        up, down = (
            self._function.at(tile, self._moved(self._state, by * only), _FIRST).value
            for by in (step, -step)
        )
        known = (european_now(stopping, step) - european_now(stopping, -step)) / (2 * step)
        return affine(tile, weighted_sum(tile, [(1, up), (-1, down)]), 0.5 / step, known)

    def _score(self, asset: int) -> Doubles:
        """Along one direction the shocks move this asset's logarithm alone, and linearly."""
        tile, stopping = self._tile, self._function.stopping
        root = np.linalg.cholesky(stopping.market.correlation)
        direction = np.linalg.inv(root)[:, asset].astype(np.float64)
        start = self._moved(tile.constant(0.0, stopping.factors), stopping.chain.start())
        moved = stopping.chain.advance(tile, start, self._moved(self._shocks, direction), _FIRST)
        unmoved = stopping.chain.advance(tile, start, self._shocks, _FIRST)
        along = weighted_sum(tile, zip(direction, self._shocks, strict=True))
        return elementwise(tile, _per_move, along, moved[asset], unmoved[asset])

    def _moved(self, rows: Doubles, by: Doubles) -> Doubles:
        moved = self._tile.doubles(len(rows))
        for row, move, out in zip(rows, by, moved, strict=True):
            self._tile.copy(affine(self._tile, row, 1.0, move), out)
        return moved


@kernel
def _keep_first(date: Counter, source: NDArray[Any], target: Doubles) -> None:
    if date[0] == 1:
        for i in range(target.size):
            target[i] = source[i]


@kernel
def _per_move(along: Doubles, moved: Doubles, unmoved: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        move = moved[i] - unmoved[i]
        out[i] = along[i] * move / (move * move + 1e-24)  # a step with no variance has no score


@kernel
def _delta(
    paid: Doubles,
    expected: Doubles,
    control: float,
    score: Doubles,
    slope: Doubles,
    per_spot: float,
    out: Doubles,
) -> None:
    for i in range(out.size):
        out[i] = per_spot * (slope[i] + (paid[i] - control - expected[i]) * score[i])
