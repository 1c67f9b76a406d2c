"""Which trades share a simulation: those on the same assets, unless they need different grids.

Trades that read the prices on their dates alone are pooled on one grid through all those dates.
Any other has the grid that it would have alone, so a barrier never steps through others' dates.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.book.members import Member
from mlmc_dist.finance.book.payers import Payer, Single, Strip
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.noise.shared import Look


@dataclass(frozen=True)
class Paths:
    """A market on the grids of a book's levels. Level 0 is the first that is stable."""

    market: Market
    assets: tuple[int, ...]
    factors: tuple[int, ...]
    scheme: Scheme
    coarsest: TimeGrid
    refinement: int
    """1 if it has no bias, and so is the same on every level."""

    @classmethod
    def of(cls, member: Member, grid: TimeGrid, numerics: Numerics, *, exact: bool) -> Self:
        levels, position = member.levels, member.position
        if exact or not grid.end:
            return cls(levels.market, position.assets, member.factors, levels.scheme, grid, 1)
        if numerics.steps:
            grid = grid.with_steps(max(grid.steps, numerics.steps))
        else:
            levels = replace(levels, coarsest=grid.balanced())
            grid = levels.grid(levels.hierarchy(()).first_level)
        terms = position.assets, member.factors, levels.scheme, grid, numerics.refinement
        return cls(levels.market, *terms)

    def grid(self, level: int) -> TimeGrid:
        return self.coarsest.refined(self.refinement**level)

    def look(self, level: int) -> Look:
        return Look(self.factors, self.grid(level))

    def coarse_grid(self, term: Term) -> TimeGrid | None:
        """None where the term has no coarse side, or one that is the same as the fine."""
        return None if term.coarse is None or self.refinement == 1 else self.grid(term.coarse)


@dataclass(frozen=True)
class Group:
    paths: Paths
    treatment: str
    payers: tuple[Payer, ...]

    @functools.cached_property
    def numbers(self) -> tuple[float, float]:
        """Those that its payers work out: on every level, and for each step."""
        least, next_ = (sum(one.numbers(steps) for one in self.payers) for steps in (0, 1))
        return least, next_ - least


def grouped(members: Sequence[Member], numerics: Numerics) -> tuple[list[Group], list[Member]]:
    """The groups, and the members in the order of their payers' rows."""
    groups, order = [], []
    for own in sorted_by(members, _group_key):
        last = max(own, key=lambda one: one.position.contract.maturity)
        grid, strips = last.levels.coarsest, sorted_by(own, strip_key)
        if last.is_pooled:
            grid = TimeGrid.through(np.concatenate([strip[0].times for strip in strips]))
        paths = Paths.of(last, grid, numerics, exact=last.is_exact)
        groups.append(
            Group(paths, last.levels.treatment, tuple(payer(x, paths.market) for x in strips))
        )
        order += [member for strip in strips for member in strip]
    return groups, order


def sorted_by(members: Iterable[Member], key: Callable[[Member], Hashable]) -> list[list[Member]]:
    found: dict[Hashable, list[Member]] = {}
    for member in members:
        found.setdefault(key(member), []).append(member)
    return list(found.values())


def strip_key(member: Member) -> Hashable:
    if (struck := member.levels.traits.struck) is None:
        return member.number
    return member.position.assets, member.position.contract.maturity, struck.key


def payer(members: Sequence[Member], shared: Market) -> Payer:
    """For members with one `strip_key`. A strip needs no traits of its own, which pickle slowly."""
    first = members[0]
    if payoffs := [struck for one in members if (struck := one.levels.traits.struck)]:
        market = replace(shared, maturity=first.position.contract.maturity)
        return Strip.of(market, payoffs, first.dates)
    return Single(first.levels.market, first.position.contract, first.dates)


def _group_key(member: Member) -> Hashable:
    levels = member.levels
    shared = member.position.assets, levels.scheme, levels.treatment, member.is_exact
    if member.is_pooled:
        return shared
    return *shared, levels.coarsest.knots.tobytes(), member.hierarchy.first_level
