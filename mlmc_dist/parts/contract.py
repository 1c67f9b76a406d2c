"""A user's contract: its base class, the presets of its traits, and the `Payoff` that calls it."""

import datetime
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import read_outputs
from mlmc_dist.core.dates import MOST_YEARS
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.own_parts import code_of
from mlmc_dist.core.readers import number, show
from mlmc_dist.finance.contracts import traits as ours
from mlmc_dist.finance.contracts.payoff import Payoff
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.greeks.recipes import Recipe, likelihood, pathwise
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.parts.own import OwnPart, Time, argument


class PayoffTraits(NamedTuple):
    continuous: bool
    scale: float
    bounded: bool


def kinked(scale: float, *, bounded: bool = False) -> PayoffTraits:
    """The traits of a payoff that is continuous in the prices, such as a call's.

    Args:
        scale: the rough size of a payment, for outcomes that are too rare to have been sampled.
        bounded: true if the payoff does not grow with the prices, as a put's does not.
    """
    return PayoffTraits(True, argument("scale", scale, number(above=0)), bool(bounded))


def jumping(scale: float, *, bounded: bool = False) -> PayoffTraits:
    """The traits of a payoff that may jump, such as a digital's. The arguments are `kinked`'s."""
    return kinked(scale, bounded=bounded)._replace(continuous=False)


class Contract(OwnPart):
    """The base of your own contract. Give it a `kind`, its keys and `payoff`."""

    section: ClassVar[str] = "contract"
    reserved: ClassVar = ("id", "quantity", "asset", "contract")
    sampled_methods: ClassVar = ("payoff",)
    is_custom: ClassVar[bool] = True

    assets: ClassVar[int | None] = 1
    """How many it is written on; None for any number. Unless it is 1, x is by asset first."""
    payments: ClassVar[bool] = False
    """`payoff` returns a row for each time in t, which is paid at that time."""
    extra_outputs: ClassVar[Sequence[str]] = ()
    """The names beside "price", if `payoff` returns a dict."""

    kind: str
    maturity: Time = Field(description="the time to maturity in years, such as 1, or a date")

    @abstractmethod
    def payoff(self, t: Doubles, x: Doubles) -> Any:
        """What each path pays at maturity. x holds the prices at the times t, by time and path."""

    def observations(self) -> Sequence[float] | None:
        """The times t, in rising order; or None to look at all times."""
        return [self.maturity]

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> Any:
        part = super().in_years(as_of, maturity := self.key_in_years("maturity", as_of, last))
        try:
            outputs = read_outputs(self.extra_outputs) if self.extra_outputs else None
        except ValueError as error:
            found = f"{type(self).__name__}.extra_outputs is {show(self.extra_outputs)}"
            raise JobError(f"{found}, {error}.") from None
        return OwnPayoff.model_construct(
            kind=self.kind,
            maturity=maturity,
            function=code_of(type(self))[0],
            monitoring=part.times_of("observations", as_of, maturity) or "continuous",
            breaks=part.times_of("breaks", as_of, maturity),
            payments=self.payments,
            extra_outputs=outputs,
            part=part,
            preset=part.declared(PayoffTraits, "parts.kinked(…), parts.jumping(…)"),
        )


class OwnPayoff(Payoff):
    called: ClassVar = "contract.payoff"

    part: Any
    preset: Any

    def check_with(self, market: Market) -> None:
        if (assets := self.part.assets) not in (None, market.assets):
            raise self.refusal(
                "kind",
                f"which is written on {assets} asset(s), and the model has {market.assets}. Set "
                "assets in its class, or make it a book's trade and name its asset.",
            )

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        """On dates it is handed nothing else, so exact paths leave no bias, whatever it pays."""
        preset, dates = self.preset, self.observations()
        if preset is None:
            return ContractTraits(exact=dates is not None, smooth_in_time=dates is not None)
        if dates is None:
            jump = 0.0 if preset.continuous else None
            return ContractTraits(preset.scale, jump=jump, unbounded=not preset.bounded)
        direction = market.direction([1.0]) if market.assets == 1 else None
        rotation = Rotation(direction, dates[-1:]) if direction and dates[-1] else None
        like = ours.kinked if preset.continuous else ours.jumping
        traits = like(preset.scale, unbounded=not preset.bounded, rotation=rotation)
        return replace(traits, greeks=self._greeks)

    def _greeks(self, market: Market) -> Recipe:
        """A score weighs the later prices alone, so it would miss what the spot does itself."""
        recipe = pathwise(market) if self.preset.continuous else likelihood(market)
        scored = ["gamma"] if self.preset.continuous else ["delta", "gamma"]
        reason = "it observes the price now, which that estimator would hold fixed"
        lacking = dict.fromkeys(scored if np.ravel(self.monitoring)[0] == 0 else [], reason)
        return replace(recipe, lacking={**recipe.lacking, **lacking})

    def _paid(self, t: Doubles, x: Doubles) -> Any:
        return self.function(self.part, t, x[0] if self.part.assets == 1 else x)

    def _seen(self, simulation: Simulation) -> tuple[Doubles, list[Doubles]]:
        if (dates := self.observations()) is None:
            return super()._seen(simulation)
        return dates, [asset.at(dates) for asset in simulation.assets]
