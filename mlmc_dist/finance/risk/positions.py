"""A book's positions as risk values them: each by a formula, or on inner paths."""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.sampler import Hierarchy, Shock, Tail
from mlmc_dist.finance.book.groups import grouped_by
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.contracts.struck import Struck
from mlmc_dist.finance.hierarchy import Discretisation
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.finance.risk.formulas import Formula

_UNKNOWN_STEPS = 64  # for a user's functions of time, since levels here refine the step slowly


@dataclass(frozen=True)
class RiskPosition:
    position: Position
    treatment: str
    formula: Formula | None
    alone: Hierarchy
    """What would be known of its levels if it were priced alone."""
    longest_step: float
    struck: Struck | None

    @classmethod
    def of(cls, position: Position, numerics: Numerics, *, formulas: bool) -> Self:
        market, contract = position.market, position.contract
        _check(contract)
        treatment = _treatment(contract, numerics.treatment)
        levels = Discretisation.of(market, contract, replace(numerics, treatment=treatment))
        alone, by_formula = levels.hierarchy(()), formulas and levels.scheme.exact
        longest = float(levels.grid(alone.first_level).lengths.max())
        if not alone.order_is_known:
            longest = min(longest, contract.maturity / _UNKNOWN_STEPS)
        formula = Formula.of(market, contract, treatment) if by_formula else None
        longest = math.inf if alone.is_exact(0) else longest
        return cls(position, treatment, formula, alone, longest, levels.traits.struck)

    @property
    def maturity(self) -> float:
        return self.position.contract.maturity

    @property
    def is_exact(self) -> bool:
        return self.alone.is_exact(0)


@dataclass(frozen=True)
class RiskBook:
    market: Market
    scheme: Scheme
    trades: tuple[RiskPosition, ...]
    joint_steps: int
    """Up to a scenario's time, if it `watches_jointly`."""

    @classmethod
    def of(cls, book: Portfolio, numerics: Numerics, joint_steps: int, *, formulas: bool) -> Self:
        """A trade that ends now has no later value, and no risk."""
        scheme = _scheme(book.market, numerics.scheme)
        numerics = replace(numerics, scheme=scheme.name, steps=None)

        def hold(position: Position) -> RiskPosition:
            try:
                return RiskPosition.of(position, numerics, formulas=formulas)
            except JobError as error:
                raise (position.trade.refusal(error) if position.trade.id else error) from None

        held = (one for one in book.netted[0] if one.quantity and one.contract.maturity)
        return cls(book.market, scheme, tuple(map(hold, held)), joint_steps)

    def alive_after(self, time: float) -> Self:
        alive = (one for one in self.trades if one.maturity > time * (1 + 1e-11))
        return replace(self, trades=tuple(alive))

    def without_formulas(self) -> Self:
        return replace(self, trades=tuple(replace(one, formula=None) for one in self.trades))

    @functools.cached_property
    def simulated(self) -> Sequence[RiskPosition]:
        return [one for one in self.trades if not one.formula]

    @functools.cached_property
    def strips(self) -> Sequence[Sequence[RiskPosition]]:
        """The simulated trades, with those together that differ in their strikes alone."""

        def key(one: RiskPosition) -> Hashable:
            price = one.struck and (one.position.assets, one.maturity, one.struck.key)
            return (price, one.treatment) if price else id(one)

        return grouped_by(self.simulated, key)

    @property
    def watches_jointly(self) -> bool:
        """Whether several trades look at the paths between their dates."""
        return sum(one.position.contract.observations() is None for one in self.trades) > 1

    @property
    def are_exact(self) -> bool:
        """Whether time steps leave no bias."""
        return all(one.is_exact for one in self.trades)

    @property
    def weak_order(self) -> float:
        inexact = (one.alone.weak_order or 0.5 for one in self.trades if not one.is_exact)
        return min(inexact, default=math.inf)

    def sized(self, hierarchy: Hierarchy, weight: float = 1.0) -> Hierarchy:
        """With what the trades declare of their rare outcomes, for so much of the book."""
        held = [(weight * abs(one.position.quantity), one.alone) for one in self.trades]
        known = all(alone.scale is not None for _, alone in held)
        means = sum(size * alone.tail.mean for size, alone in held)
        deviation = max((alone.tail.deviation for _, alone in held), default=0.0)
        return replace(
            hierarchy,
            scale=sum(size * (alone.scale or 0) for size, alone in held) if known else None,
            precision=max((alone.precision for _, alone in held), default=0.0),
            shock=Shock(*map(max, zip(Shock(), *(alone.shock for _, alone in held), strict=True))),
            tail=Tail(means, deviation) if means else Tail(),
            jump_may_hide=False,
        )


def _check(contract: Contract) -> None:
    if contract.early_exercise:
        raise contract.refusal(
            "kind",
            "but risk is not measured with early exercise, whose later value needs a policy. "
            'Leave it out, or give the "european" contract in its place.',
        )
    if getattr(contract, "extra_outputs", None):
        raise contract.refusal("extra_outputs", "but risk is of the price alone. Remove them.")


def _treatment(contract: Contract, asked: str | None) -> str:
    """On dates, any other than "plain" takes a mean over noise that a scenario may have fixed."""
    if contract.observations() is not None and "plain" in contract.treatments:
        return "plain"
    return asked or contract.treatments[0]


def _scheme(market: Market, name: str | None) -> Scheme:
    """A conditional one draws noise of its own, which cannot be shared up to a time."""
    schemes = {one.name: one for one in market.traits.schemes if not one.conditional}
    if name is not None and name not in schemes:
        raise JobError(
            f'method.scheme is "{name}", which cannot measure risk under the {market.model.kind} '
            f"model. Use one of: {', '.join(schemes)}."
        )
    return schemes[name] if name else market.traits.best_scheme
