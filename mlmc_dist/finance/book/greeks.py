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
from mlmc_dist.finance.book.groups import Paths, grouped_by, pricer, strip_key
from mlmc_dist.finance.book.pricers import Strip
from mlmc_dist.finance.book.schemes import SampledTrade
from mlmc_dist.finance.greeks.names import greek_name
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.sensitivities import Sensitivities

Units = dict[str, tuple[Indices, Doubles]]


@dataclass(frozen=True)
class GreekGroup:
    """Trades whose Greeks one estimator gives: one alone, or a strip of calls and puts."""

    paths: Paths
    sensitivities: Sensitivities
    quantity: float
    trades: int = 1

    @classmethod
    def of(cls, trades: Sequence[SampledTrade], numerics: Numerics) -> Self:
        first = trades[0]
        market, contract = first.levels.market, first.position.contract
        try:
            own = Sensitivities.of(numerics.greeks, market, contract)
        except JobError as error:
            raise first.position.trade.refusal(error) from None
        grid = own.fewest_steps if own.are_exact else first.levels.coarsest
        paths = Paths.of(first, grid, numerics, exact=own.are_exact)
        if len(trades) > 1 and isinstance(strip := pricer(trades, market), Strip):
            quantities = np.array([one.position.quantity for one in trades])
            own = replace(own, pay=functools.partial(strip.total, quantities))
            return cls(paths, own, 1.0, len(trades))
        return cls(paths, own, first.position.quantity)


def greek_groups(
    trades: Sequence[SampledTrade], numerics: Numerics
) -> tuple[list[GreekGroup], Units]:
    """With each Greek's rough size by trade, for a payoff of size 1."""
    found, units = [], dict[str, list[tuple[int, float]]]()
    held = [one for one in trades if one.position.quantity] if numerics.greeks else []
    for alike in grouped_by(held, _key):
        found.append(GreekGroup.of(alike, numerics))
        for greek in found[-1].sensitivities.greeks:
            units.setdefault(greek.name, []).extend((one.number, greek.unit) for one in alike)
    arrays = {name: np.array(pairs).T for name, pairs in units.items()}
    return found, {name: (own.astype(np.int64), sizes) for name, (own, sizes) in arrays.items()}


def book_greeks(
    kinds: Sequence[str], model: PathModel, found: Sequence[GreekGroup], parts: Parts
) -> tuple[Greek, ...]:
    """For every asset of the model. Those of an asset that no trade is written on are 0."""
    named: dict[str, list[Greek]] = {}
    for greek in (greek for one in found for greek in one.sensitivities.greeks):
        named.setdefault(greek.name, []).append(greek)

    def summed(name: str, kind: str, asset: int) -> Greek:
        own, unit = named.get(name, []), 0.0
        if own and (total := float(parts.sizes.sum())):
            numbers, units = parts.units[name]
            unit = float((parts.sizes[numbers] * units).sum()) / total
        exact, certain = all(one.exact for one in own), all(one.certain for one in own)
        return Greek(kind, asset, name, unit, exact, certain)

    assets = range(model.asset_count())
    every = {greek_name(kind, model, k): (kind, k) for kind in kinds for k in assets}
    return tuple(summed(name, *place) for name, place in every.items())


def _key(trade: SampledTrade) -> Hashable:
    """Only payoffs that are continuous have estimators that do not depend on the strike."""
    struck = trade.levels.traits.struck
    return trade.number if not struck or struck.cash else (strip_key(trade), bool(struck.option))
