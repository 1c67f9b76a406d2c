"""How much work one path of a book is, and so how many make a tile and a batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.terms import REPLICATES, Term
from mlmc_dist.finance.book.greeks import GreekGroup
from mlmc_dist.finance.book.groups import Group
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.models.base import PathModel

_TRADE_COST = 0.25  # in steps: a row of a strip, and its moments
_MOST_NUMBERS = 2**22  # in one path
_TILE_NUMBERS = 2**23
_CORRECTION_ARRAYS = 3  # times those of one level: the coarse paths, and the antithetic ones
_CACHED_NUMBERS = 2**16
_MANY_PRICERS = 2**10  # whose tile fits no cache, so that long rows load faster
_WIDTHS = 2 * REPLICATES, 8 * REPLICATES
_INTERPRETED_WIDTH = 2**12
_BATCH_COST = 2**24
_RECORDING_COST = 2**17  # of a batch for each pricer, so that recording its kernels is a small part
_MOMENTS_COST = 2**12  # likewise for each trade, whose moments travel


class _Count(NamedTuple):
    """Something that grows with the steps of a level."""

    fixed: float
    refined: float
    paired: float = 0.0
    """What a correction adds to `refined`."""

    def on(self, term: Term, refinement: int) -> float:
        growing = self.refined + (0.0 if term.coarse is None else self.paired)
        return self.fixed + growing * math.pow(refinement, term.fine)


@dataclass(frozen=True)
class BookCosts:
    steps: _Count
    """Those of every group, with the numbers that its trades work out."""
    numbers: _Count
    """In a tile, for one path."""
    refinement: int
    pricers: int
    batch_cost: float
    is_interpreted: bool

    @classmethod
    def of(
        cls,
        groups: Sequence[Group],
        greek_groups: Sequence[GreekGroup],
        model: PathModel,
        positions: Sequence[Position],
    ) -> Self:
        steps, numbers = np.array([_TRADE_COST * len(positions), 0, 0]), np.zeros(3)
        pricers = sum(len(group.pricers) + 2 for group in groups)
        for group in groups:
            paths, (fixed, each) = group.paths, group.numbers
            grown, count = paths.refinement > 1, paths.coarsest.steps
            jumps = paths.market.traits.jump_rate * paths.market.maturity
            own = count * (len(paths.assets) + each)
            steps += (
                fixed / 2 + jumps + own * (not grown),
                own * grown,
                own * grown * paths.scheme.antithetic,
            )
            own = count * (len(paths.factors) + each / 4)
            numbers += fixed / 4 + jumps + own * (not grown), own * grown, 0
        for greek_group in greek_groups:
            paths, each = greek_group.paths, len(greek_group.sensitivities.greeks)
            own = each * (paths.coarsest.steps * len(paths.factors) + greek_group.trades / 4)
            numbers += (0, own, 0) if paths.refinement > 1 else (own, 0, 0)
            pricers += 4 * each
        return cls(
            _Count(*steps.tolist()),
            _Count(*numbers.tolist()),
            max([x.paths.refinement for x in groups] + [x.paths.refinement for x in greek_groups]),
            pricers,
            max(_BATCH_COST, _RECORDING_COST * pricers + _MOMENTS_COST * len(positions)),
            model.is_interpreted() or any(one.contract.is_custom for one in positions),
        )

    def cost(self, term: Term) -> float:
        return math.ceil(self.steps.on(term, self.refinement))

    def batch_size(self, term: Term) -> int:
        """A power of two, so that rounds of Sobol points leave no scraps to record."""
        return 1 << max(0, math.ceil(math.log2(self.batch_cost / self.cost(term))))

    def width(self, samples: int, term: Term) -> int:
        """Paths in a tile: enough to outweigh the calls of many small kernels."""
        numbers = self.numbers.on(term, self.refinement)
        usual = np.clip(_CACHED_NUMBERS / numbers, *_WIDTHS)
        usual = _WIDTHS[-1] if self.pricers > _MANY_PRICERS else usual
        numbers *= 1 if term.coarse is None else _CORRECTION_ARRAYS
        usual = _INTERPRETED_WIDTH if self.is_interpreted else usual
        if (widest := int(max(1, min(usual, _TILE_NUMBERS / numbers)))) < REPLICATES:
            return min(widest, samples)
        even = samples / math.ceil(samples / (widest - widest % REPLICATES))
        return REPLICATES * math.ceil(even / REPLICATES)

    def last_level(self) -> int:
        """The finest on which a path can be held. A book with no bias is alike on them all."""
        if (numbers := self.numbers.on(Term(0), 1)) > _MOST_NUMBERS:
            raise JobError(
                f"contract.trades need {numbers:.3g} numbers for one path, and the limit is "
                f"{_MOST_NUMBERS:,}. Split the book, or give fewer dates or method.steps."
            )
        last, growth = 0, max(2, self.refinement)
        while last < 30 and self.numbers.on(Term(last + 1), growth) <= _MOST_NUMBERS:
            last += 1
        return last
