"""One grid's payoff as a function of the model's parameters, on fixed noise."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import affine
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


@dataclass(frozen=True)
class Revaluation:
    """Every payoff is discounted at the market's own rate, and is recorded once."""

    market: Market
    model: PathModel
    """The market's, or that model moved."""
    pay: Callable[[Simulation], CashFlows]
    first_date: float
    """The first after now at which the contract looks at the paths."""
    scheme: Scheme
    treatment: str
    noise: Noise
    grid: TimeGrid
    first_knot: float
    """The first time after now that every grid must hold."""
    _moved: dict[tuple[str, int, float], "Revaluation"] = field(default_factory=dict)

    @property
    def tile(self) -> Tile:
        return self.noise.tile

    @functools.cached_property
    def paths(self) -> Sequence[Path]:
        return self.model.simulate(self.noise, self.grid, self.scheme)

    @functools.cached_property
    def logs(self) -> Sequence[Path]:
        return [path.as_logs(self.noise.correlation) for path in self.paths]

    @functools.cached_property
    def flows(self) -> CashFlows:
        return self.pay(self.simulation(self.paths))

    @functools.cached_property
    def paid(self) -> Doubles:
        return self.market.present_value(self.tile, self.flows.dates, self.flows.amounts)

    def simulation(self, paths: Sequence[Path]) -> Simulation:
        """It holds the unmoved market, so a contract makes the same choices for all moves."""
        return Simulation(self.market, paths, self.noise, self.treatment)

    def paid_on(self, paths: Sequence[Path]) -> Doubles:
        flows = self.pay(self.simulation(paths))
        return self.market.present_value(self.tile, flows.dates, flows.amounts)

    def paid_with(self, parameter: str, asset: int, by: float) -> Doubles:
        """In money of the moved day, if the parameter is "time"."""
        moved = self.moved(parameter, asset, by)
        if parameter != "time":
            return moved.paid
        return affine(self.tile, moved.paid, 1 / float(self.market.discounts(by)))

    def moved(self, parameter: str, asset: int, by: float) -> "Revaluation":
        """Time moves on with every date, forward rate and forward volatility where it is."""
        if (name := (parameter, asset, by)) not in self._moved:
            if parameter == "time":
                fine, own = (
                    x.started_at(by, self.first_knot) for x in (self.noise.grid, self.grid)
                )
                moved = replace(self, noise=self.noise.coarsened(fine), grid=own, _moved={})
            else:
                moved = replace(self, model=self.model.moved(parameter, asset, by), _moved={})
            self._moved[name] = moved
        return self._moved[name]
