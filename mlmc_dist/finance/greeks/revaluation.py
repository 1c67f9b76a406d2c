"""One grid's payoff as a function of the model's parameters, on fixed noise."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


@dataclass(frozen=True)
class Revaluation:
    """Every payoff is discounted at the market's own rate, and is recorded once."""

    market: Market
    pay: Callable[[Simulation], CashFlows]
    first_date: float
    """The first after now at which the contract looks at the paths."""
    scheme: Scheme
    treatment: str
    noise: Noise
    grid: TimeGrid
    _moved: dict[tuple[str, int, float], Doubles] = field(default_factory=dict)

    @property
    def tile(self) -> Tile:
        return self.noise.tile

    @property
    def volatilities(self) -> Doubles:
        if (sigma := self.market.traits.volatilities) is None:
            raise TypeError(f"the {self.market.model.kind} model has no constant volatility")
        return sigma

    @functools.cached_property
    def paths(self) -> Sequence[Path]:
        return self.market.model.simulate(self.noise, self.grid, self.scheme)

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
        if (name := (parameter, asset, by)) not in self._moved:
            model = self.market.model.moved(parameter, asset, by)
            self._moved[name] = self.paid_on(model.simulate(self.noise, self.grid, self.scheme))
        return self._moved[name]
