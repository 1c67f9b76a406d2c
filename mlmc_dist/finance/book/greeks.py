"""A book's Greeks: the sums of its trades', each by the estimator that it would have alone."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.parts import Parts
from mlmc_dist.core.problem import Greek, Numerics
from mlmc_dist.finance.book.groups import Paths, payer, sorted_by, strip_key
from mlmc_dist.finance.book.members import Member
from mlmc_dist.finance.book.payers import Strip
from mlmc_dist.finance.greeks.names import greek_name
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.sensitivities import Sensitivities

Units = dict[str, tuple[Indices, Doubles]]


@dataclass(frozen=True)
class Exposure:
    """Trades whose Greeks one estimator gives: one alone, or a strip of calls and puts."""

    paths: Paths
    sensitivities: Sensitivities
    quantity: float
    trades: int = 1

    @classmethod
    def of(cls, members: Sequence[Member], numerics: Numerics) -> Self:
        first = members[0]
        market, contract = first.levels.market, first.position.contract
        try:
            own = Sensitivities.of(numerics.greeks, market, contract)
        except JobError as error:
            raise first.position.trade.refusal(error) from None
        grid = own.fewest_steps if own.are_exact else first.levels.coarsest
        paths = Paths.of(first, grid, numerics, exact=own.are_exact)
        if len(members) > 1 and isinstance(strip := payer(members, market), Strip):
            quantities = np.array([one.position.quantity for one in members])
            own = replace(own, pay=functools.partial(strip.total, quantities))
            return cls(paths, own, 1.0, len(members))
        return cls(paths, own, first.position.quantity)


def exposures(members: Sequence[Member], numerics: Numerics) -> tuple[list[Exposure], Units]:
    """With each Greek's rough size by trade, for a payoff of size 1."""
    found, units = [], dict[str, list[tuple[int, float]]]()
    held = [one for one in members if one.position.quantity] if numerics.greeks else []
    for alike in sorted_by(held, _key):
        found.append(Exposure.of(alike, numerics))
        for greek in found[-1].sensitivities.greeks:
            units.setdefault(greek.name, []).extend((one.number, greek.unit) for one in alike)
    arrays = {name: np.array(pairs).T for name, pairs in units.items()}
    return found, {name: (own.astype(np.int64), sizes) for name, (own, sizes) in arrays.items()}


def book_greeks(
    kinds: Sequence[str], model: PathModel, found: Sequence[Exposure], parts: Parts
) -> tuple[Greek, ...]:
    """For every asset of the model. Those of an asset that no trade is written on are 0."""
    named: dict[str, list[Greek]] = {}
    for greek in (greek for one in found for greek in one.sensitivities.greeks):
        named.setdefault(greek.name, []).append(greek)

    def summed(name: str, kind: str, asset: int) -> Greek:
        own, unit = named.get(name, []), 0.0
        if own and (total := float(parts.sizes.sum())):
            trades, units = parts.units[name]
            unit = float((parts.sizes[trades] * units).sum()) / total
        exact, certain = all(one.exact for one in own), all(one.certain for one in own)
        return Greek(kind, asset, name, unit, exact, certain)

    assets = range(model.asset_count())
    every = {greek_name(kind, model, k): (kind, k) for kind in kinds for k in assets}
    return tuple(summed(name, *place) for name, place in every.items())


def _key(member: Member) -> Hashable:
    """Only payoffs that are continuous have estimators that do not depend on the strike."""
    struck = member.levels.traits.struck
    return member.number if not struck or struck.cash else (strip_key(member), bool(struck.option))
