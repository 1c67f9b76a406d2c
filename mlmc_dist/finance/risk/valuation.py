"""A book's value at one later time, scenario by scenario.

An inner path is a whole path from now, whose noise up to that time is its scenario's. The
contracts' own `cash_flows` run on it, so each starts from whatever state the scenario has left.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.nesting import Estimates, InnerCounts, Parts
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.core.time_grid import SAME_TIME, TimeGrid
from mlmc_dist.finance.coupling import Coupling
from mlmc_dist.finance.market import Simulation
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.paths.joint import JointBridges
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.finance.risk.inner_paths import InnerPaths
from mlmc_dist.finance.risk.joint_law import graded_times
from mlmc_dist.finance.risk.payments import present_value
from mlmc_dist.finance.risk.positions import RiskBook
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.spliced import Splice
from mlmc_dist.noise.tile import Tile, tile_width

_ROUNDING = 1e-13  # of the trades' sizes
_PILOT = Batch(0, "formulas", Series(Term(0)), 0, 512)
_PILOT_PATHS = 8  # in each scenario
_WORTHWHILE = 2  # times less work without formulas, since the pilot's variances are rough
_MOST_COST = 64  # times that of a path with formulas; so a book that is mostly those has no pilot


@dataclass(frozen=True)
class Valuation:
    """X = D(t) V(t), of what is paid after t; or with `is_loss`, V(0) less all that is paid."""

    book: RiskBook
    time: float
    outer_model: PathModel
    """That of the scenarios, which is the market's own after the time."""
    is_loss: bool
    refinement: int
    """Of the time step; 1 if no step has a bias."""
    least_steps: int

    @classmethod
    def of(
        cls, book: RiskBook, time: float, model: PathModel, numerics: Numerics, *, is_loss: bool
    ) -> Self:
        refinement = 1 if book.are_exact else numerics.refinement
        return cls(book, time, model, is_loss, refinement, numerics.steps or 0)

    @functools.cached_property
    def coarsest(self) -> TimeGrid:
        grid = _grid(self.book, self.time)
        return grid.with_steps(self.least_steps) if self.least_steps > grid.steps else grid

    def numbers(self, level: int) -> int:
        """The variates of a path."""
        market = self.book.market
        jumps = math.ceil(market.traits.jump_rate * self.coarsest.end)
        return self._grid(level).steps * len(market.correlation) + jumps

    def cost(self, term: Term, samples: Doubles | int, *, antithetic: bool) -> Doubles | float:
        """Of a scenario with so many inner samples: their fine steps, and one for each further
        trade on them. A loss has two paths for each, and a formula costs one step."""
        (trades, formulas), path = self._counts, self._path_cost(term.fine)
        paths = (1 + self.is_loss) * self._views(term, antithetic=antithetic)
        return samples * paths * path + formulas if trades else path + formulas

    def sample(self, batch: Batch, counts: InnerCounts, *, antithetic: bool) -> Parts:
        term = batch.series.term
        views = self._views(term, antithetic=antithetic)
        scenarios = (self._without_formulas or self)._scenarios(
            batch, counts.least(term.fine), views
        )
        if self.book.simulated:
            return counts.sample(scenarios, batch.samples, term, views)
        exact = _cleared(scenarios.exact, self._rounding)[None]
        return Parts(exact, None if term.coarse is None else exact, np.zeros(batch.samples))

    @functools.cached_property
    def _without_formulas(self) -> "Valuation | None":
        """The same with every trade on inner paths, if a pilot shows that to be less work.

        A hedge that has a formula no longer cancels the noise of the trades that it hedges. The
        pilot's seed is fixed, so every worker chooses alike. It may call a user's function, and so
        must wait for the first batch.
        """
        if not all(self._counts):
            return None
        both = self, replace(self, book=self.book.without_formulas())
        costs = [one._path_cost(0) for one in both]
        if costs[1] > _MOST_COST * costs[0]:
            return None
        chosen = np.arange(_PILOT.samples)
        pilots = (one._scenarios(_PILOT, _PILOT_PATHS, 1) for one in both)
        work = [x.estimate(chosen, _PILOT_PATHS).variance.sum() for x in pilots] * np.array(costs)
        return both[1] if _WORTHWHILE * work[1] < work[0] else None

    def _scenarios(self, batch: Batch, samples: int, views: int) -> "_Scenarios":
        """Each will have at least so many inner samples."""
        trades, formulas = self._counts
        past = self._noise(Tile(batch, batch.samples), batch.series.term.fine, is_past=True)
        prices = self._prices(past) if formulas else []
        paths = self._record(batch, past, samples, views) if trades else None
        past.tile.run()
        return _Scenarios(paths, self._by_formulas(prices, batch.samples), self._rounding)

    def _path_cost(self, level: int) -> float:
        jumps = self.book.market.traits.jump_rate * self.coarsest.end
        return self._grid(level).steps + jumps + self._counts[0] - 1

    @functools.cached_property
    def _counts(self) -> tuple[int, int]:
        """Of the trades on inner paths, and of those with a formula."""
        simulated = len(self.book.simulated)
        return simulated, len(self.book.trades) - simulated

    @functools.cached_property
    def _rounding(self) -> float:
        """What may be left of trades that cancel."""
        sizes = (abs(one.position.quantity) * (one.alone.scale or 0) for one in self.book.trades)
        return _ROUNDING * sum(sizes)

    def _views(self, term: Term, *, antithetic: bool) -> int:
        paired = antithetic and self.book.scheme.antithetic and self.refinement > 1
        return 2 if paired and term.coarse is not None else 1

    def _grid(self, level: int) -> TimeGrid:
        return self.coarsest.refined(self.refinement**level)

    def _noise(self, tile: Tile, level: int, *, is_past: bool) -> Noise:
        grid, knot = self._grid(level), int(self.coarsest.rows(self.time))
        knots = grid.knots[: knot + 1] if is_past else grid.knots[knot:]
        return Noise(tile, TimeGrid(knots, grid.split), self.book.market.correlation)

    def _prices(self, past: Noise) -> list[Doubles]:
        """For each trade with a formula: its asset's, at the time or at an earlier maturity."""
        market, scheme = self.book.market, self.book.scheme
        paths = self.outer_model.simulate(past, past.grid, scheme) if past.grid.steps else ()

        @functools.cache
        def price(asset: int, time: float) -> Doubles:
            return paths[asset].observe([time])[0] if paths else market.spots[asset : asset + 1]

        held = (one for one in self.book.trades if one.formula)
        return [price(one.position.assets[0], min(self.time, one.maturity)) for one in held]

    def _by_formulas(self, prices: Sequence[Doubles], samples: int) -> Doubles:
        total = np.zeros(samples)
        held = ((one, one.formula) for one in self.book.trades if one.formula)
        for (one, formula), spots in zip(held, prices, strict=True):
            later = formula.discounted(min(self.time, one.maturity), spots)
            total += one.position.quantity * (formula.now - later if self.is_loss else later)
        return total

    def _record(self, batch: Batch, past: Noise, samples: int, views: int) -> InnerPaths:
        """A loss takes V(0) from a second path, with a past of its own and the same future. So its
        error is part of the inner noise, most of which then cancels."""
        term, model = batch.series.term, self.book.market.model
        custom = any(one.position.contract.is_custom for one in self.book.simulated)
        interpreted = custom or model.is_interpreted()
        width = tile_width(
            batch.samples * samples, self.numbers(term.fine), interpreted=interpreted
        )
        tile = Tile(batch._replace(stream=f"{batch.stream}/inner"), width)
        paths, future = InnerPaths(tile), self._noise(tile, term.fine, is_past=False)
        values = self._values(Splice(past, paths.owners, future), term, views, self.outer_model)
        if self.is_loss:
            afresh = Splice(self._noise(tile, term.fine, is_past=True), np.arange(width), future)
            pairs = zip(self._values(afresh, term, views, model), values, strict=True)
            values = [weighted_sum(tile, [(1, now), (-1, later)]) for now, later in pairs]
        paths.collect(values)
        return paths

    def _values(self, splice: Splice, term: Term, views: int, model: PathModel) -> list[Doubles]:
        """The fine side's views, and then the coarse side's."""
        coupling = Coupling.of(splice.noise(), term, self._grid, antithetic=views > 1)
        bridges = JointBridges(splice.normals) if self.book.watches_jointly else None
        paid = coupling.simulate(model, self.book.scheme, functools.partial(self._paid, bridges))
        return paid[0] if term.coarse is None else paid[0] + paid[-1]

    def _paid(self, bridges: JointBridges | None, noise: Noise, assets: Sequence[Path]) -> Doubles:
        """The present value of the cash flows that count."""
        after = -1.0 if self.is_loss else self.time + 2 * SAME_TIME * self.coarsest.end
        whole = Simulation(self.book.market, assets, noise, "", self.time, bridges)
        return present_value(self.book, whole, after)


@dataclass(frozen=True)
class _Scenarios:
    paths: InnerPaths | None
    """None if every trade has a formula."""
    exact: Doubles
    """What formulas add in each."""
    rounding: float

    def estimate(self, chosen: Indices, samples: int) -> Estimates:
        found = cast(InnerPaths, self.paths).estimate(chosen, samples)
        mean = _cleared(found.mean + self.exact[chosen], self.rounding)
        return Estimates(mean, _cleared(found.variance, self.rounding**2))


def _cleared(values: Doubles, rounding: float) -> Doubles:
    """Statistics would take a perfect hedge's rounding for a distribution, and keep refining."""
    return np.where(np.abs(values) <= rounding, 0.0, values)


def _grid(book: RiskBook, time: float) -> TimeGrid:
    """It holds the time, and all that the model and the trades need up to the last of them."""
    market, exact, simulated = book.market, book.are_exact, book.simulated
    contracts = [one.position.contract for one in simulated]
    of_model = market.traits.exact_knots
    known = np.array(
        [
            *(market.model.knots() if of_model is None or not exact else of_model),
            *(one.maturity for one in book.trades if one.maturity < time),
        ]
    )
    end = max([time, *(one.maturity for one in simulated)])
    times = [
        np.array([time]),
        known[known <= end],
        *(one.times(market, exact=exact) for one in contracts),
    ]
    if book.watches_jointly:
        times.append(graded_times(time, book.joint_steps))
    grid = TimeGrid.through(np.concatenate(times))
    if exact:
        return grid
    grid, longest = grid.balanced(), min(one.longest_step for one in simulated)
    cuts = np.ceil(grid.lengths / longest - 1e-9).astype(int).clip(min=1)
    steps = zip(grid.times[:-1], grid.times[1:], cuts, strict=True)
    return TimeGrid.through(np.concatenate([np.linspace(a, b, n + 1) for a, b, n in steps]))
