"""A user's own payoff, as a function of the paths."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import Function, OutputNames, Scale, named_outputs
from mlmc_dist.core.dates import Breaks
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.readers import flag
from mlmc_dist.finance.contracts.base import Contract, Monitoring
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.curves import INSTANT
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.noise.arithmetic import take_rows


class Payoff(Contract):
    """Pays your own `function(t, x)` at maturity; or with `payments`, a row of it at each t.

    x is by time and path, after an axis of assets if there are several. With discrete monitoring it
    holds time 0 and the stated dates alone. Otherwise its times are about evenly spaced, and hold
    the `breaks` and both sides of each cash dividend.

    Example:
        >>> def straddle(t, x):
        ...     average = (t[1:] - t[:-1]) @ x[1:] / t[-1]
        ...     return abs(average - 100)
        >>> contract = md.Payoff(function=straddle, maturity=1, monitoring=4)
    """

    treatments: ClassVar = ("plain",)
    is_custom: ClassVar = True
    called: ClassVar[str] = "contract.function"
    """What messages call the function."""

    kind: Literal["payoff"] = "payoff"
    function: Function = Field(description="a function of the times t and the paths x")
    monitoring: Monitoring = "continuous"
    scale: Scale = None
    extra_outputs: OutputNames = None
    breaks: Breaks = None
    payments: Annotated[bool, PlainValidator(flag)] | None = Field(
        default=None, description="true if the function returns cash flows by date and path"
    )

    def observations(self) -> Doubles | None:
        return self.schedule(self.monitoring)

    def knots(self) -> Sequence[float]:
        return self.breaks or ()

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        tile, assets = simulation.tile, simulation.assets
        times, values = self._seen(simulation)
        rows = len(times) if self.payments else 0
        outputs = {name: tile.doubles(rows + 1) for name in (PRICE, *(self.extra_outputs or ()))}

        def pay() -> None:
            x = np.exp(values) if assets[0].log else np.stack(values)
            broken = x[:, -1].sum(axis=0) * 0  # NaN for a path that the payoff might hide
            paid = self._paid(times.copy(), x)
            for name, amounts in named_outputs(paid, outputs, tile.width, self.called, rows):
                outputs[name][:-1], outputs[name][-1] = 0, broken
                if amounts.ndim > 1:
                    outputs[name][rows - len(amounts) : rows] = amounts
                elif name == PRICE and self.payments:
                    raise ValueError("with contract.payments, return a row for each date in t")
                else:
                    outputs[name][-1] += amounts

        tile.interpret(pay)
        extra = {name: outputs[name] for name in self.extra_outputs or ()}
        return CashFlows(np.append(times[:rows], self.maturity), outputs[PRICE], extra)

    def _paid(self, t: Doubles, x: Doubles) -> Any:
        return self.function(t, x if len(x) > 1 else x[0])

    def _seen(self, simulation: Simulation) -> tuple[Doubles, list[Doubles]]:
        """The function's times, and each asset's X at them.

        It may count rows, as `x.mean(axis=0)` does. On all the rows of an uneven grid, that would
        converge to the wrong limit, and no correction would show it.
        """
        assets, grid = simulation.assets, simulation.assets[0].grid
        if (dates := self.observations()) is not None:
            times = np.append(0.0, dates[dates > 0] if self.maturity else dates)
            return times, [asset.at(times) for asset in assets]
        drops = np.array(simulation.market.traits.drops)
        kept = np.concatenate([self.knots(), drops - INSTANT, drops])
        rows = grid.even_rows(kept[kept <= self.maturity])
        return grid.times[rows], [take_rows(simulation.tile, x.values, rows) for x in assets]

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        """Its orders are the best that can be hoped for."""
        discrete = self.monitoring != "continuous"
        return ContractTraits(
            self.scale,
            jump=self.scale,
            unbounded=False,
            exact=discrete,
            weak_order=1.0,
            smooth_in_time=discrete,
            variance_share=1.0,
        )
