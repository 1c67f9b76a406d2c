"""What every contract provides, and the keys that they share."""

import datetime
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.dates import MOST_DATES, MOST_YEARS, Time, count_or_times
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.core.readers import amount, choice, count, fold, listed, number
from mlmc_dist.core.time_grid import SAME_TIME
from mlmc_dist.finance.contracts.struck import Struck
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.greeks.recipes import Recipe, refused
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.models.base import MOST_ASSETS
from mlmc_dist.finance.part import Part
from mlmc_dist.finance.paths.underlying import Basket, BestOf, Underlying
from mlmc_dist.noise.arithmetic import elementwise
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.noise.tile import Tile

TIE = 1e-12
"""Prices within this fraction of a strike or a barrier are on it, as exp(log(spot)) should be."""

TREATMENTS = ("bridge", "shifted", "plain")
"""How a contract estimates what happens between the times of a grid; the default first."""


def _read_monitoring(value: Any) -> int | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return choice("continuous")(fold(value))
    return count(1, MOST_DATES)(value)


Schedule = Annotated[int | tuple[float, ...], count_or_times(count(1, MOST_DATES))]
Monitoring = Annotated[
    int | tuple[float, ...] | Literal["continuous"],
    count_or_times(_read_monitoring),
    Field(
        description='"continuous", a number of equally spaced dates such as 12, or a list of dates'
    ),
]
Amount = Annotated[float, PlainValidator(amount)]
"""Of money. "5%" is refused, since it would be a share of something that is not named."""
Strike = Annotated[float, PlainValidator(number(0))]
"""Like the spot it may be a percentage, for a market that is quoted per unit of spot."""
Right = Annotated[Literal["call", "put"], PlainValidator(choice("call", "put"))]


class Contract(Part):
    """The `contract` table of a job."""

    section: ClassVar[str] = "contract"
    treatments: ClassVar[tuple[str, ...]] = TREATMENTS
    is_custom: ClassVar[bool] = False
    """It calls a user's function, from Python."""
    early_exercise: ClassVar[bool] = False
    """Its holder may end it at its `observations`."""

    kind: str
    maturity: Time = Field(
        description="the time to maturity in years, such as 1 or 0.25, or a date"
    )

    @abstractmethod
    def cash_flows(self, simulation: Simulation) -> CashFlows:
        """Record what each path pays, and when."""

    def observations(self) -> Doubles | None:
        """The dates on which it looks at the paths, or None if it looks at all times."""
        return np.array([self.maturity])

    def knots(self) -> Sequence[float]:
        """Other times at which it changes. Every grid holds them, with its dates and maturity."""
        return ()

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        return ContractTraits()

    def traits(self, market: Market, treatment: str | None = None) -> ContractTraits:
        if not self.is_declared():
            return ContractTraits()
        return self.declare(market, treatment or self.treatments[0])

    def vanilla(self) -> "Vanilla":
        """The call or put that it turns into. It is asked only if its traits say that it does."""
        raise NotImplementedError(f"the {self.kind} contract declares a vanilla, but has none")

    def check_with(self, market: Market) -> None:
        """Raise a JobError if the contract cannot be written on the market's assets."""

    def cautions_with(self, market: Market) -> Iterable[str]:
        """A `core.cautions.caution` for each key that fits the market, but is likely a slip."""
        return ()

    def struck_at_spot(self) -> str | None:
        """If today's spot sets its terms: the key that would fix them, or else "spot"."""
        return None

    def endings(self, market: Market) -> tuple[Doubles, Doubles]:
        """The times at which it may pay out and end, and their rough chances. For cautions only."""
        return np.array([self.maturity]), np.ones(1)

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> Self:
        return super().in_years(as_of, self.key_in_years("maturity", as_of, last))

    def dates_of(self, given: int | tuple[float, ...]) -> Doubles:
        """The times that a count or a list stands for."""
        if isinstance(given, int):
            return np.linspace(0, self.maturity, given + 1)[1:]
        return np.array(given)

    def schedule(self, given: int | tuple[float, ...] | str) -> Doubles | None:
        """Likewise, and None for "continuous"."""
        return None if isinstance(given, str) else self.dates_of(given)

    def ends_after(self, given: int | tuple[float, ...] | str) -> bool:
        """Whether the maturity is later than the last of these dates."""
        return isinstance(given, tuple) and given[-1] < self.maturity * (1 - SAME_TIME)

    def times(self, market: Market, *, exact: bool = False) -> Doubles:
        """All that a grid must hold, in no order. `exact` steps need fewer of the model's knots."""
        dates, of_model = self.observations(), market.traits.exact_knots
        if not exact or dates is None or of_model is None:
            of_model = tuple(market.model.knots())
        knots = np.array([*self.knots(), *of_model, self.maturity])
        return np.append(knots[knots <= self.maturity], [] if dates is None else dates)


class OnUnderlying(Contract):
    """A contract on one price, which may be made of several assets."""

    underlying: (
        Annotated[Literal["max", "min", "basket"], PlainValidator(choice("max", "min", "basket"))]
        | None
    ) = Field(default=None, description='"max", "min" or "basket", if there are several assets')
    weights: Annotated[tuple[float, ...], PlainValidator(listed(number(), MOST_ASSETS))] | None = (
        Field(default=None, description="a weight for each asset of a basket, such as [0.5, 0.5]")
    )

    def check_with(self, market: Market) -> None:
        assets = market.assets
        if self.weights is not None and self.underlying != "basket":
            remedy = 'Set contract.underlying = "basket", or remove them.'
            raise self.refusal("weights", f"but only a basket has weights. {remedy}")
        if self.underlying is None and assets > 1:
            remedy = 'Give "max", "min" or "basket".'
            raise self.refusal("underlying", f"and the model has {assets} assets. {remedy}")
        if self.underlying == "basket" and len(self.weights or ()) != assets:
            remedy = f"Give one for each, such as {[round(1 / assets, 4)] * min(assets, 5)}."
            raise self.refusal("weights", f"and the basket has {assets} asset(s). {remedy}")

    def written_on(self) -> Underlying:
        if self.weights is not None:
            return Basket(self.weights)
        return BestOf(-1.0 if self.underlying == "min" else 1.0)

    def struck_at(self, strike: float, sign: float = 1.0, **amounts: float) -> Struck:
        """A payoff on the final price."""
        return Struck(self.final_price, (self.underlying, self.weights), strike, sign, **amounts)

    def final_price(self, simulation: Simulation) -> Doubles:
        (final,) = self.written_on().observe(simulation.assets)
        return np.asarray(final)

    def is_one_asset(self, market: Market) -> bool:
        return market.assets == 1 and self.weights is None

    def is_linear(self, market: Market) -> bool:
        """Whether the underlying is a weighted sum of the assets."""
        return self.weights is not None or market.assets == 1

    def is_black_scholes(self, market: Market) -> bool:
        return self.is_one_asset(market) and market.traits.black_scholes is not None

    def law(self, market: Market) -> Law:
        """That of the underlying at maturity."""
        return market.traits.law if self.is_one_asset(market) else Law()

    def is_held_back(self, market: Market, direction: float) -> bool:
        """Whether the underlying reaches a level in this direction only when all its assets do.

        A bridge follows the leader alone, and so errs by √h where another is about to take over.
        """
        return market.assets > 1 and self.underlying == ("min" if direction > 0 else "max")

    def typical_move(self, market: Market, *levels: float | None) -> float | None:
        """How far the price moves by maturity, near the spot or any of `levels`."""
        worth = float(abs(market.spots).max()) * sum(map(abs, self.weights or [1]))
        return max([worth, *(abs(level) for level in levels if level)]) * market.deviation or None

    def distance(self, market: Market, level: float) -> float:
        """From the spot to a level, as a share of the assets' worth."""
        worth = np.abs(market.spots * (self.weights or 1.0)).sum() or 1.0
        return float(abs(level - self.written_on().of(market.spots)) / worth)

    def rotation(self, market: Market) -> Rotation | None:
        """Towards the final price. A max or a min has none: no one sum of the noise decides it."""
        direction = market.direction(self.weights or (1.0,)) if self.is_linear(market) else None
        return Rotation(direction, np.array([self.maturity])) if direction else None

    def between_dates(self, market: Market, recipe: Recipe) -> Recipe:
        """What is left of a recipe for a contract that watches all times."""
        if self.is_linear(market):
            return recipe
        return refused(
            "between the dates, the bridge of a max or a min jumps where the lead changes"
        )


class _CallOrPut(Contract):
    right: Right = Field(description='"call" or "put"')


class Option(OnUnderlying, _CallOrPut):
    """A call or a put."""

    @property
    def sign(self) -> float:
        return 1.0 if self.right == "call" else -1.0

    @property
    def grows(self) -> bool:
        """Whether a call or put on the underlying has no bound."""
        return any(self.sign * weight > 0 for weight in self.weights or [1])


class Vanilla(Option):
    """Pays max(S − K, 0) or max(K − S, 0)."""

    strike: Strike = Field(description="the strike, such as 100")

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        return simulation.at_maturity(self.final_payoff(simulation))

    def vanilla(self) -> "Vanilla":
        return self

    def final_payoff(self, simulation: Simulation) -> Doubles:
        return intrinsic(simulation.tile, self.final_price(simulation), self.strike, self.sign)


def intrinsic(tile: Tile, prices: Doubles, strike: float, sign: float) -> Doubles:
    """max(sign × (price − strike), 0)."""
    return elementwise(tile, _intrinsic, prices, strike, sign)


@kernel
def _intrinsic(prices: Doubles, strike: float, sign: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = positive_part(sign * (prices[i] - strike))
