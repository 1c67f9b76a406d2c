"""The design for one asset: a shifted lattice of states, with as many in every cell.

A few for each unknown then do, where states at random need many to leave no cell short.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import exp, log, positive_part
from mlmc_dist.finance.exercise.basis.features import Features
from mlmc_dist.finance.exercise.basis.layout import Layout
from mlmc_dist.finance.exercise.chain import HEAD_START
from mlmc_dist.finance.exercise.dated import kept_dates
from mlmc_dist.finance.exercise.design import TASK_STATES, place_knots, step_cells
from mlmc_dist.finance.exercise.loops import WIDTH, Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping

_GOLDEN = (math.sqrt(5) - 1) / 2
_FEWEST_CELLS = 48
_MOST_SURFACE_CELLS = 192
_VARIANCE_CELLS = 20
_SMALLEST = 8, 3  # cells of the price and of the variance
_STATES_PER_UNKNOWN = 4
_REACH = 4.5  # deviations
_LONG_TAILED_REACH = 6
_BEND = 1 / 9
_SHARP_BEND = 1 / 80  # a variance near zero leaves the payoff's kink almost as it is
# Of the states. Paths may linger at a variance of zero, where an even design would leave errors
# that grow from date to date.
_AT_ZERO = 0.15
_EDGE_STEPS = 2
_WIDEST = 30  # in the logarithm


@dataclass(frozen=True)
class Lattice:
    stiffness: ClassVar[float] = 1e-4

    stopping: Stopping
    detail: int = 0
    samples: int | None = None
    """The states at each date, if they are given. The basis is no larger than they can carry."""

    @functools.cached_property
    def layout(self) -> Layout:
        stopping, finer = self.stopping, 2 ** (self.detail / 2)
        # A dividend's own step is too short for anything to be gained in it.
        usual = step_cells(float(np.median(stopping.grid.shares).clip(min=0.25 / stopping.steps)))
        room = WIDTH * math.ceil(self.samples / WIDTH) if self.samples else math.inf
        unknowns, features = room / _STATES_PER_UNKNOWN, Features.of(stopping)
        if not stopping.chain.has_variances:
            return Layout(round(min(max(usual, _FEWEST_CELLS) * finer, unknowns - 2)), features)
        cells = max(min(usual, _MOST_SURFACE_CELLS), _FEWEST_CELLS * finer)
        across = _VARIANCE_CELLS * finer
        share = min(1.0, math.sqrt(unknowns / ((cells + 2) * (across + 2))))
        wanted = round(share * (cells + 2) - 2), round(share * (across + 2) - 2)
        of_price, of_variance = map(max, wanted, _SMALLEST)
        return Layout(of_price, features, of_variance)

    @functools.cached_property
    def kept(self) -> Indices:
        return kept_dates(self.stopping)

    @property
    def task_states(self) -> int:
        unknowns = math.prod(self.layout.shape)
        states = max(_STATES_PER_UNKNOWN * unknowns, TASK_STATES / self.stopping.steps)
        return WIDTH * math.ceil(states / WIDTH)

    @property
    def states(self) -> int:
        """With one normal factor the inner rule has so little noise that one task is enough."""
        return self.task_states * (1 if self.stopping.is_lognormal else 4) << self.detail

    def knots(self, tile: LoopTile) -> Doubles:
        chain, end = self.stopping.chain, self.stopping.grid.end
        times = self.stopping.times[self.kept]
        centre = chain.markov.envelope(times)[0][:, :1]
        deviation = chain.markov.envelope(times + HEAD_START * end)[1][:, :1]
        reach = _REACH if self.stopping.is_lognormal else _LONG_TAILED_REACH
        half, bend, widest = reach * deviation + 1e-4, _BEND, float(deviation[-1, 0])
        if chain.has_variances:
            bend, widest = _SHARP_BEND, math.sqrt(chain.spline_range.largest * end)
        ranges = np.exp(centre + half.clip(min=widest / 2).clip(max=_WIDEST) * [-1, 1])
        knots = place_knots(self.stopping, self.kept, ranges, self.layout.cells, bend)
        # The lines beyond the knots would amplify the noise in a last cell that one step can cross.
        step = min(widest * math.sqrt(self.stopping.grid.shares.max()), 1.0)
        stretch = _EDGE_STEPS * step * 0.5 ** np.arange(-2, knots.shape[1] - 2)
        stretched: Doubles = knots * np.exp(stretch[::-1] - stretch)
        return stretched

    @contextlib.contextmanager
    def cover(self, tile: LoopTile, knots: Doubles, date: Counter, parts: int) -> Iterator[Doubles]:
        chain, factors = self.stopping.chain, self.stopping.factors
        shifts, state = tile.exponentials(factors), tile.doubles(factors)
        with tile.over(range(parts)) as part:
            tile.do(_prices, knots, shifts[0], part, parts, state[0])
            if chain.has_variances:
                tile.do(_variances, *chain.spline_range, shifts[1], part, state[1])
            yield state


@kernel
def _prices(knots: Doubles, shift: Singles, part: Counter, parts: int, logs: Doubles) -> None:
    cells, first = len(knots) - 3, part[0] * logs.size + math.exp(-shift[0])
    step = cells / (parts * logs.size)
    for i in range(logs.size):
        place = (first + i) * step
        cell = min(int(place), cells - 1)
        logs[i] = knots[cell + 1] + (place - cell) * (knots[cell + 2] - knots[cell + 1])
    for i in range(logs.size):
        logs[i] = log(logs[i])


@kernel
def _variances(
    floor: float, middle: float, radius: float, shift: Singles, part: Counter, out: Doubles
) -> None:
    first = part[0] * out.size * _GOLDEN + math.exp(-shift[0])
    for i in range(out.size):
        turns = first + i * _GOLDEN
        place = 2 * positive_part(turns - math.floor(turns) - _AT_ZERO) / (1 - _AT_ZERO) - 1
        out[i] = positive_part(exp(middle + radius * place) - floor)
