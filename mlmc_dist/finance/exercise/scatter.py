"""The design for several assets: states at random, from a widened law of the model's own."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.finance.exercise.basis.features import Features, describe
from mlmc_dist.finance.exercise.basis.layout import Layout
from mlmc_dist.finance.exercise.design import TASK_STATES, place_knots, step_cells
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping

_CELLS = 24
_ONE_ASSET_CELLS = 128
_STATES_PER_UNKNOWN = 16
_TASKS = 4
_OUTLIERS = 3  # of the pilot, on each side


@dataclass(frozen=True)
class Scatter:
    stiffness: ClassVar[float] = 0.03  # it matters only in cells that have next to no states

    stopping: Stopping
    detail: int = 0
    is_legacy: bool = False
    """The design of release 0.1.0, which served one asset too, and had no products."""

    @functools.cached_property
    def layout(self) -> Layout:
        most = _CELLS if self.stopping.market.assets > 1 else _ONE_ASSET_CELLS
        cells = min(max(round(step_cells(self.stopping.grid.shares.min())), _CELLS), most)
        features = Features.of(self.stopping, self.detail)
        if self.is_legacy:
            features = features._replace(products=())
        return Layout(round(cells * 2 ** (self.detail / 4)), features)

    @property
    def kept(self) -> Indices:
        return np.arange(self.stopping.steps + 1)

    @property
    def task_states(self) -> int:
        unknowns = math.prod(self.layout.shape)
        return max(_STATES_PER_UNKNOWN * unknowns, TASK_STATES // self.stopping.steps)

    @property
    def states(self) -> int:
        return _TASKS * max(self.task_states, TASK_STATES // self.stopping.steps << self.detail)

    def knots(self, tile: LoopTile) -> Doubles:
        stopping, features = self.stopping, self.layout.features
        shocks, prices = tile.normals(stopping.factors), tile.doubles(stopping.steps + 1)
        with tile.over(range(stopping.steps + 1)) as date:
            state = stopping.chain.scatter(tile, shocks, date)
            tile.put(describe(tile, stopping, features, state, date)[0], prices, date)
        tile.run()
        prices.sort()
        ranges = prices[:, [_OUTLIERS, -1 - _OUTLIERS]]
        return place_knots(stopping, self.kept, ranges, self.layout.cells)

    @contextlib.contextmanager
    def cover(self, tile: LoopTile, knots: Doubles, date: Counter, parts: int) -> Iterator[Doubles]:
        with tile.over(range(parts)):
            yield self.stopping.chain.scatter(tile, tile.normals(self.stopping.factors), date, -1)
