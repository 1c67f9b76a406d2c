"""What is known of a book's levels, for its total and for each trade, from what is known alone."""

import collections
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.moments import Component
from mlmc_dist.core.parts import Parts
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.sampler import Hierarchy, Shock, Tail
from mlmc_dist.core.terms import Term
from mlmc_dist.finance.book.greeks import Units
from mlmc_dist.finance.book.groups import grouped_by, strip_key
from mlmc_dist.finance.book.schemes import SampledTrade

TRADES = "trades"
"""The output that holds a unit's value of each distinct trade."""

_ROUNDING = 1e-13  # of the trades' sizes, where they cancel
_FAR = 4  # deviations out, where the tails that samples miss begin
_NARROWING = 2  # an average or a basket may vary this much less than the asset


@dataclass(frozen=True)
class BookHierarchy(Hierarchy):
    """A book's cost is no count of one path's steps, so it is told the level of the check."""

    checked_on: int = 0

    @property
    def check_level(self) -> int:
        return min(self.checked_on, self.last_level)


@dataclass(frozen=True, eq=False)
class TradeLevels:
    """Each trade's hierarchy, as one of a few patterns and a row of sizes. That pickles quickly."""

    patterns: tuple[BookHierarchy, ...]
    kinds: Indices
    sizes: Doubles

    @classmethod
    def of(cls, trades: Sequence[SampledTrade], book: BookHierarchy) -> Self:
        known: dict[tuple[Any, ...], int] = {}
        flags = [tuple(getattr(one.hierarchy, key) for key in _FLAGS) for one in trades]
        kinds = np.array([known.setdefault(own, len(known)) for own in flags])
        patterns = (replace(book, **dict(zip(_FLAGS, own, strict=True))) for own in known)
        own = (one.hierarchy for one in trades)
        sizes = [(x.scale, x.jump, x.jump_distance, *x.shock, *x.tail) for x in own]
        return cls(tuple(patterns), kinds, np.array(sizes, np.float64))

    def __call__(self, component: Component) -> Hierarchy:
        scale, jump, distance, *rest = self.sizes[component.number].tolist()
        return replace(
            self.patterns[int(self.kinds[component.number])],
            scale=None if math.isnan(scale) else scale,
            jump=None if math.isnan(jump) else jump,
            jump_distance=distance,
            shock=Shock(*rest[:2]),
            tail=Tail(*rest[2:]),
        )


_FLAGS = (
    *("exact_level", "weak_order", "variance_order", "certain"),
    *("jump_may_hide", "jump_is_sharp", "order_is_known"),
)


def book_hierarchy(
    trades: Sequence[SampledTrade],
    greeks: Sequence[Greek],
    weights: Doubles,
    parts: Parts,
    cost: Callable[[Term], float],
    last_level: int,
) -> BookHierarchy:
    """`trades` are in the order of the components. The levels must suit every one of them."""
    everyone = [one.hierarchy for one in trades]
    biased = [one for one in everyone if one.exact_level is None]
    orders = [one.variance_order for one in biased or everyone]
    if not all(greek.exact for greek in greeks):
        orders = [min(order or 1.0, 1.0) for order in orders]
    certain = frozenset.intersection(*(one.certain for one in everyone))
    levels = BookHierarchy(
        cost,
        everyone[0].refinement,
        last_level=last_level,
        exact_level=None if biased else 0,
        weak_order=min(one.weak_order or 1.0 for one in biased or everyone),
        variance_order=None if None in orders else min(order or 0.0 for order in orders),
        precision=everyone[0].precision,
        order_is_known=all(one.order_is_known for one in biased),
        first_is_stable=all(one.first_is_stable for one in everyone),
        checked_on=max((one.check_level - one.first_level for one in biased), default=0),
    )
    held = list(zip(weights.tolist(), everyone, strict=True))
    jumping = [(size, one) for size, one in held if size and one.scale != 0 and one.jump != 0]
    heights = [size * (one.jump or one.scale or math.nan) for size, one in jumping]
    scale = sum(size * (math.nan if x.scale is None else x.scale) for size, x in held if size)
    return replace(
        levels,
        scale=None if math.isnan(scale) else scale or _least_scale(everyone),
        tail=_tail(held),
        certain=certain if all(greek.certain for greek in greeks) else frozenset(),
        jump=None if math.isnan(sum(heights)) else max(heights, default=0.0),
        jump_distance=min((one.jump_distance for _, one in jumping), default=math.inf),
        jump_may_hide=any(one.jump_may_hide for one in biased),
        jump_is_sharp=any(one.jump_is_sharp and one.exact_level is None for _, one in jumping),
        components=TradeLevels.of(trades, levels),
        parts=parts,
    )


def _least_scale(trades: Iterable[Hierarchy]) -> float:
    """That of a book that nets to nothing. 0 would say that no trade is random."""
    return _ROUNDING * max(1.0 if one.scale is None else one.scale for one in trades)


def _tail(held: Sequence[tuple[float, Hierarchy]]) -> Tail:
    """As long as the one that matters most, and far out about as heavy as all together."""

    def weight(deviation: float) -> float:
        far = min(deviation, _FAR)
        return deviation * math.exp(_FAR * far - far * far / 2)

    tails = [(size * x.tail.mean * weight(x.tail.deviation), x.tail.deviation) for size, x in held]
    most, deviation = max(tails)
    return Tail(sum(own for own, _ in tails) / weight(deviation), deviation) if most else Tail()


def book_parts(trades: Sequence[SampledTrade], weights: Doubles, units: Units) -> Parts:
    def row(trade: SampledTrade) -> tuple[float, ...]:
        own = trade.hierarchy
        scale = 0.0 if own.is_certain(Term(0)) else own.scale or 0.0
        return scale, _chance(trade), *own.shock, trade.position.quantity

    scales, chances, shock_chances, reaches, quantities = np.array(list(map(row, trades))).T
    sizes, rounding = weights * scales, _ROUNDING * float((abs(quantities) * scales).sum())
    return Parts(TRADES, sizes, chances, shock_chances, sizes * reaches, rounding, units)


def risk_weights(trades: Sequence[SampledTrade]) -> Doubles:
    """How much of each adds to the total's risk: none of a strip that nets to a sure amount."""
    weights = np.array([abs(one.position.quantity) for one in trades])
    for strip in grouped_by(trades, strip_key):
        kinks, steps = (collections.defaultdict[float, float](float) for _ in range(2))
        slope = 0.0
        for one in strip:
            if paid := one.levels.traits.struck:  # a put is a call less a forward
                quantity = one.position.quantity
                kinks[paid.strike] += quantity * paid.option
                steps[paid.strike] += quantity * paid.cash * paid.sign
                slope += quantity * (paid.forward - paid.option * (paid.sign < 0))
        if kinks and not any([slope, *kinks.values(), *steps.values()]):
            weights[[one.number for one in strip]] = 0.0
    return weights


def _chance(trade: SampledTrade) -> float:
    """That an option which is deep in the money ends out of it. Its own kurtosis is never high."""
    struck, market = trade.levels.traits.struck, trade.levels.market
    if not (struck and struck.option and market.assets == 1 and market.deviation):
        return 1.0
    if struck.strike <= 0 or (spot := float(market.spots[0])) <= 0:
        return 1.0
    depth = struck.sign * math.log(spot / struck.strike / market.discounts(market.maturity))
    return math.erfc(_NARROWING * depth / market.deviation / math.sqrt(2)) / 2
