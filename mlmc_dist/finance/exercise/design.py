"""The design of a regression: its basis, its knots, and the states at which it looks."""

import contextlib
import math
from typing import Protocol

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.finance.exercise.basis.layout import Layout
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping

TASK_STATES = 2**17
"""The fewest in a task, over all dates. Where dates are few, each can afford more."""

_HALF_RANGE = 2.5  # deviations from the middle of a range to its end, roughly
_DENSE = 1.2  # deviations, within which states are plentiful


class Design(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def kept(self) -> Indices:
        """The dates whose knots and coefficients are stored."""

    @property
    def stiffness(self) -> float:
        """The penalty on curvature, in states."""

    @property
    def task_states(self) -> int:
        """The fewest at each date with which a task can go back through the dates alone."""

    @property
    def states(self) -> int:
        """At each date, over all tasks."""

    def knots(self, tile: LoopTile) -> Doubles:
        """At each date that is kept. The tile is for a pilot, if one is needed."""

    def cover(
        self, tile: LoopTile, knots: Doubles, date: Counter, parts: int
    ) -> contextlib.AbstractContextManager[Doubles]:
        """Repeat the block on each of so many tiles of states, one step before the date."""


def step_cells(share: float) -> float:
    """A cell much wider than one step's move blurs the small gain from exercising now.

    `share` is that step's share of the maturity.
    """
    return 3 / math.sqrt(share)


def place_knots(
    stopping: Stopping, kept: Indices, ranges: Doubles, cells: int, bend: float = 1 / 7
) -> Doubles:
    """Knots over each date's range of prices, closest near the strike, where the value bends.

    At first it bends over the share `bend` of the last range.
    """
    contract, market = stopping.contract, stopping.market
    strike = np.clip(contract.strike, ranges[:, :1], ranges[:, 1:])
    if positive := bool(ranges.min() > 0):
        ranges, strike = np.log(ranges), np.log(strike)
    deviation = max(float(ranges[-1, 1] - ranges[-1, 0]) * bend, 1e-9)
    left = 1 - stopping.grid.fractions[kept, None] + 1 / 256
    # A strong drift confines the bend to within σ² / |r − q| of the strike.
    end = stopping.times[-1:]
    drift = abs(market.model.interest(end) - stopping.chain.markov.yields(end)).max()
    confinement = min(drift / max(market.deviation, 1e-9), 16)
    focus = deviation / (1 / np.sqrt(left) + confinement)
    # Fine cells near an end fit noise, which the lines beyond the knots then amplify from date to
    # date. So cells widen as the strike nears an end.
    middle, half = ranges.mean(axis=1, keepdims=True), np.diff(ranges) / 2 + 1e-12
    distance = _HALF_RANGE * np.minimum(abs(strike - middle) / half, 1)
    focus *= np.exp(distance**2 - _DENSE**2).clip(min=1)
    ends = np.arcsinh((ranges - strike) / focus)
    length = np.diff(ends).clip(min=1e-6)
    knots: Doubles = strike + focus * np.sinh(
        ends[:, :1] + length * np.arange(-1, cells + 2) / cells
    )
    return np.exp(knots) if positive else knots
