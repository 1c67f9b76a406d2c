"""How each position of a book is sampled: its scheme, its treatment, and whether it is pooled."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.hierarchy import Discretisation
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.selection import factors_of
from mlmc_dist.finance.models.traits import SCHEMES

_PLAIN = "plain"

Assets = tuple[int, ...]


class SampledTrade(NamedTuple):
    """A position, with the levels that it would have alone."""

    number: int
    position: Position
    factors: tuple[int, ...]
    """Which of the whole model's Brownian motions are its market's."""
    levels: Discretisation
    hierarchy: Hierarchy
    is_pooled: bool

    @classmethod
    def of(
        cls, number: int, position: Position, factors: tuple[int, ...], numerics: Numerics
    ) -> Self:
        """A `treatment` holds if the contract has it."""
        market, contract = position.market, position.contract
        given = numerics.treatment if numerics.treatment in contract.treatments else None
        pooled = _is_dated(contract)
        own = replace(numerics, steps=None, treatment=_PLAIN if pooled else given)
        try:
            levels = Discretisation.of(market, contract, own)
            # To smooth a jump needs the last step, and pays where the levels are refined.
            may_smooth = (
                pooled and not levels.traits.smoothed and (given or not levels.scheme.exact)
            )
            if not levels.traits.exact or (may_smooth and contract.traits(market, given).smoothed):
                pooled = False
            if not pooled and own.treatment != given:
                levels = Discretisation.of(market, contract, replace(own, treatment=given))
            return cls(number, position, factors, levels, levels.hierarchy(()), pooled)
        except JobError as error:
            raise position.trade.refusal(error) from None

    def restruck(self, number: int, position: Position) -> Self:
        """For a contract that differs from this one in its strike alone, which moves no grid."""
        traits = position.contract.traits(self.levels.market, self.levels.treatment)
        levels = replace(self.levels, traits=traits)
        return self._replace(
            number=number, position=position, levels=levels, hierarchy=levels.hierarchy(())
        )

    @property
    def is_exact(self) -> bool:
        return self.levels.scheme.exact and self.levels.traits.exact

    @property
    def times(self) -> Doubles:
        return self.position.contract.times(self.levels.market, exact=self.is_exact)

    @property
    def dates(self) -> int | None:
        dates = self.position.contract.observations()
        return None if dates is None else len(dates)


def for_prices(
    market: Market, positions: Sequence[Position], numerics: Numerics
) -> list[SampledTrade]:
    """By default under the model's best scheme that lets trades share their paths."""
    if (name := numerics.treatment) and not any(name in x.contract.treatments for x in positions):
        raise JobError(f'method.treatment is "{name}", which no trade has. Remove it.')
    factors = functools.cache(functools.partial(factors_of, market.model))
    independent = _independent(market, positions, factors)
    chosen = {
        assets: _choice(market, numerics, own if assets in independent else None)
        for assets, own in {one.assets: one.market for one in positions}.items()
    }
    return _sampled(positions, factors, lambda one: chosen[one.assets])


def for_payoffs(
    market: Market, positions: Sequence[Position], numerics: Numerics
) -> list[SampledTrade]:
    """Such that the trades' samples have their joint law, which a level has on either side.

    So each is a function of its own grid's prices. Two bridges would not agree on what lay between.
    """
    shared = _choice(market, numerics, None)
    factors = functools.cache(functools.partial(factors_of, market.model))

    def choice(one: Position) -> Numerics:
        shifts = one.contract.observations() is None and "shifted" in one.contract.treatments
        return replace(shared, treatment="shifted" if shifts else _PLAIN)

    return _sampled(positions, factors, choice)


def _sampled(
    positions: Sequence[Position],
    factors: Callable[[Assets], tuple[int, ...]],
    choice: Callable[[Position], Numerics],
) -> list[SampledTrade]:
    trades, strips = [], dict[Hashable, SampledTrade]()
    for number, one in enumerate(positions):
        if first := strips.get(key := one.key(apart_from="strike")):
            trades.append(first.restruck(number, one))
            continue
        trades.append(SampledTrade.of(number, one, factors(one.assets), choice(one)))
        if trades[-1].levels.traits.struck:
            strips[key] = trades[-1]
    return trades


def _is_dated(contract: Contract) -> bool:
    dated = contract.observations() is not None and contract.maturity > 0
    return dated and _PLAIN in contract.treatments


def _independent(
    market: Market, positions: Sequence[Position], factors: Callable[[Assets], tuple[int, ...]]
) -> set[Assets]:
    """The sets of assets whose trades can all be pooled, and which move with no other set.

    Their one simulation may draw variates of its own, since no other needs to see them.
    """
    if not any(scheme.conditional for scheme in market.traits.schemes):
        return set()
    sets = {one.assets for one in positions}
    if market.traits.jump_rate and len(sets) > 1:
        return set()
    users = np.bincount([k for own in sets for k in factors(own)], None, len(market.correlation))
    linked = market.correlation != 0
    alone = (
        x for x in sets if users[linked[list(factors(x))].any(axis=0)].sum() == len(factors(x))
    )
    kinds = {one.key(apart_from="strike"): one for one in positions}.values()
    unpooled = (x for x in kinds if not (_is_dated(x.contract) and x.contract.is_declared()))
    return set(alone) - {one.assets for one in unpooled}


def _choice(whole: Market, numerics: Numerics, independent: Market | None) -> Numerics:
    """`independent` is the market of the assets, if they are a set that `_independent` finds."""
    name = numerics.scheme
    if (
        name is None
        and independent
        and independent.traits.preference
        and numerics.treatment in (None, _PLAIN)
    ):
        preferred = independent.traits.preference(on_dates=True, integrable=False)
        name = preferred.name if preferred else None
    if name is None or not SCHEMES[name].conditional:
        return replace(numerics, scheme=name or whole.traits.best_scheme.name)
    if not independent:
        raise JobError(
            f'method.scheme is "{name}", whose paths these trades cannot share: they look between '
            "their dates, or are on different assets that move together. Remove it."
        )
    return replace(numerics, scheme=name, treatment=_PLAIN)
