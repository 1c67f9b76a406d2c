"""A contract under a model as levels: their time grids, and what the traits say of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Greek, Numerics
from mlmc_dist.core.sampler import Hierarchy, Shock, Tail
from mlmc_dist.core.terms import Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.noise.generator import PRECISION

_MOST_NUMBERS = 2**22
"""Time steps × Brownian factors in one path."""

_MOST_JUMPS = 2**18
_UNDECLARED_STEPS = 64  # on the first level, for a scheme that does not say where it is stable
_SEEN_LEVELS = 4  # after the first, whose features the first corrections already show


@dataclass(frozen=True)
class Discretisation:
    """Level l cuts each step of level 0 into `refinement`^l, so every grid holds the dates."""

    market: Market
    traits: ContractTraits
    scheme: Scheme
    treatment: str
    refinement: int
    coarsest: TimeGrid

    @classmethod
    def of(cls, market: Market, contract: Contract, numerics: Numerics) -> Self:
        model, treatment = market.model, numerics.treatment or contract.treatments[0]
        if treatment not in contract.treatments:
            raise JobError(
                f'method.treatment is "{treatment}", which the {contract.kind} contract does not '
                f"have. Use one of: {', '.join(contract.treatments)}."
            )
        if (jumps := market.traits.jump_rate * market.maturity) > _MOST_JUMPS:
            remedy = f"Keep intensity × maturity below {_MOST_JUMPS}."
            raise model.refusal("intensity", f"so one path has {jumps:.3g} jumps. {remedy}")
        traits = contract.traits(market, treatment)
        if traits.unbounded:
            model.check_tails(market.maturity)
        on_dates = traits.exact and contract.observations() is not None
        if (scheme := _scheme(market, numerics.scheme, on_dates, traits)).conditional:
            scheme = replace(scheme, leaps=scheme.leaps and on_dates)
            own = replace(market.traits, schemes=(scheme,), integrated=traits.integrable)
            market = replace(market, traits=own)  # so that the contract and its Greeks know
            traits = contract.traits(market, treatment)
        exact = scheme.exact and traits.exact
        grid = TimeGrid.through(contract.times(market, exact=exact))
        if numerics.steps:
            grid = _with_steps(grid, numerics.steps, _MOST_NUMBERS // len(market.correlation))
        elif not exact:
            grid = grid.balanced()
        return cls(market, traits, scheme, treatment, numerics.refinement, grid)

    def grid(self, level: int) -> TimeGrid:
        return self.coarsest.refined(self.refinement**level)

    def steps(self, level: int) -> int:
        return int(self.coarsest.steps * self.refinement**level)

    def jumps(self) -> float:
        """The mean number of jumps on a path."""
        return self.market.traits.jump_rate * self.market.maturity

    def cost(self, term: Term) -> float:
        """Fine time steps, with those of an antithetic path and those that jumps add."""
        paired = self.scheme.antithetic and term.coarse is not None
        return self.steps(term.fine) * (2.0 if paired else 1.0) + self.jumps()

    def hierarchy(self, greeks: Sequence[Greek]) -> Hierarchy:
        market, traits, last = self.market, self.traits, 0
        while self.steps(last + 1) * len(market.correlation) <= _MOST_NUMBERS:
            last += 1
        frozen = market.maturity == 0 and market.has_spots
        exact = market.maturity == 0 or traits.worthless or (self.scheme.exact and traits.exact)
        formula = self.is_formula() and all(greek.certain for greek in greeks)
        order, nominal = self._variance_orders()
        if not all(greek.exact for greek in greeks):
            order = nominal = min(order or 1.0, 1.0)
        first = 0 if exact else self._first_level(last)
        resolving = self._level_of(market.traits.resolving_step, last)
        return Hierarchy(
            self.cost,
            self.refinement,
            first_level=first,
            resolving_level=resolving if resolving > first + _SEEN_LEVELS else 0,
            last_level=last,
            exact_level=0 if exact else None,
            weak_order=self._weak_order(),
            variance_order=order,
            nominal_order=nominal,
            scale=0.0 if frozen or market.volatility == 0 else self._scale(),
            precision=PRECISION,
            shock=self._shock(),
            tail=self._tail(),
            jump=traits.jump,
            jump_distance=traits.jump_distance,
            jump_may_hide=not traits.smooth_in_time,
            jump_is_sharp=not traits.smoothed,
            order_is_known=market.traits.smooth_in_time and traits.smooth_in_time,
            # Coefficients that may change abruptly may also be stiff.
            first_is_stable=exact or market.traits.smooth_in_time,
            certain=frozenset([Term(0)] if formula else []),
        )

    def is_formula(self) -> bool:
        """Whether level 0 uses no random number."""
        market, one_step = self.market, self.traits.conditioned and self.coarsest.steps == 1
        return one_step and market.has_spots and market.traits.continuous

    def _first_level(self, last: int) -> int:
        stable = self.scheme.longest_step or self.market.maturity / _UNDECLARED_STEPS
        return self._level_of(min(stable, self.traits.longest_step), last - 3)

    def _level_of(self, step: float, last: int) -> int:
        """The first, up to `last`, whose steps are no longer than that."""
        level, longest = 0, self.coarsest.lengths.max()
        while level < last and longest / self.refinement**level > step * (1 + 1e-9):
            level += 1
        return level

    def _weak_order(self) -> float:
        if self.scheme.exact:
            return self.traits.exact_weak_order or self.traits.weak_order
        if self.scheme.leaps:
            return 2.0
        return min(self.traits.weak_order, self.market.traits.weak_order)

    def _variance_orders(self) -> tuple[float | None, float | None]:
        """The best β that can be hoped for, and the nominal one."""
        order = 2.0 if self.scheme.leaps else self.scheme.variance_order
        share = self.traits.variance_share
        if order is None or share is None or self.market.volatility == 0:
            return None, None
        nominal, model = min(order * share, self.traits.most_variance_order), self.market.traits
        if share >= 1 or model.integrated:
            return nominal, nominal
        # An antithetic path cancels the Lévy areas from a smooth payoff alone. And a jump that
        # is smoothed over one step has a slope of 1/√h, on a share √h of the paths.
        of_paths = 1.0 if self.scheme.antithetic and not model.commutes else order
        return min(nominal, max(of_paths - 0.5, 0.5)), nominal

    def _scale(self) -> float | None:
        """With what a negative rate adds to it."""
        market, traits = self.market, self.traits
        factor = max(1.0, float(market.discounts(market.maturity)))
        return 0.0 if traits.worthless else traits.scale and traits.scale * factor

    def _shock(self) -> Shock:
        """The scale is what a usual move does to the payoff, and a jump is so many such moves."""
        if self.traits.worthless or not self.jumps():
            return Shock()
        return Shock(self.jumps(), self.market.traits.jump_size / (self.market.deviation or 1))

    def _tail(self) -> Tail:
        deviation, scale = self.market.deviation, self._scale()
        if not (self.traits.unbounded and self.market.traits.volatility and deviation and scale):
            return Tail()
        mean, asset, markov = scale / deviation, self.traits.tail_asset, self.market.traits.markov
        if asset is not None and markov:
            deviation = float(markov.envelope(np.array([self.market.maturity]))[1][0, asset])
        return Tail(mean, deviation) if deviation else Tail()


def _scheme(market: Market, name: str | None, on_dates: bool, contract: ContractTraits) -> Scheme:
    schemes = {scheme.name: scheme for scheme in market.traits.schemes}
    if name is not None and name not in schemes:
        raise JobError(
            f'method.scheme is "{name}", which the {market.model.kind} model does not have. '
            f"Use one of: {', '.join(schemes)}."
        )
    prefer, first = market.traits.preference, market.traits.schemes[0]
    preferred = prefer(on_dates=on_dates, integrable=contract.integrable) if prefer else None
    return schemes[name or (preferred or first).name]


def _with_steps(dates: TimeGrid, steps: int, most: int) -> TimeGrid:
    if steps < dates.steps or (dates.is_even and steps % dates.steps):
        remedy = f"Give {'a multiple of' if dates.is_even else 'at least'} {dates.steps}."
        raise JobError(
            f"method.steps is {steps}, so the grid would miss some of the {dates.steps} dates of "
            f"the contract and the market. {remedy}"
        )
    if steps > most:
        raise JobError(f"method.steps is {steps}, too many for one path. Give at most {most}.")
    return dates.with_steps(steps)
