"""A contract and a model as a problem of optimal stopping on a grid of dates."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.dates import MOST_DATES
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.contracts.base import Contract, Vanilla
from mlmc_dist.finance.curves import INSTANT
from mlmc_dist.finance.exercise.chain import Chain
from mlmc_dist.finance.exercise.expectation import rule_size
from mlmc_dist.finance.market import Market

UPPER = "upper"
"""An output beside the price: the upper bound from the same paths."""
HALVING = "halving"
"""An output for the error from a finite set of exercise dates: the loss on every other date."""
COARSENING = "coarsening"
"""An output for the error from the time step: how the price moves on steps twice as long."""
MOST_GIVEN_STEPS = 2 * MOST_DATES

_ONE_FACTOR_STEPS = 1024
_STEPS = 256
_MOST_JUMPS = 500  # in one step, so that the chance of none is still above 0
_LEAST_INEXACT_STEPS = 64
_STEPS_IN_THE_LONGEST = 16


@dataclass(frozen=True)
class Stopping:
    contract: Vanilla
    chain: Chain

    @classmethod
    def of(
        cls, market: Market, contract: Contract, steps: int | None = None, doublings: int = 0
    ) -> Self:
        """Without `steps`, it has the default number, doubled or halved so many times."""
        if (markov := market.traits.markov) is None:
            raise JobError(
                f'model.kind is "{market.model.kind}", under which the {contract.kind} contract '
                "cannot be priced: early exercise needs a model that declares its whole state. "
                'Use a built-in one, such as "gbm" or "local".'
            )
        if not contract.traits(market).exercised_as_vanilla:
            raise contract.refusal("kind", "which does not declare what it pays on exercise.")
        grid = _grid(market, contract, steps, doublings)
        if (jumps := market.traits.jump_rate * grid.lengths.max()) > _MOST_JUMPS:
            remedy = f"Keep them below {_MOST_JUMPS}."
            raise market.model.refusal("intensity", f"so a step has {jumps:.3g} jumps. {remedy}")
        return cls(contract.vanilla(), Chain(market, markov, grid))

    @property
    def market(self) -> Market:
        return self.chain.market

    @property
    def grid(self) -> TimeGrid:
        return self.chain.grid

    @property
    def times(self) -> Doubles:
        return self.grid.times

    @property
    def steps(self) -> int:
        return self.grid.steps

    @property
    def factors(self) -> int:
        return len(self.market.correlation)

    @property
    def is_exact(self) -> bool:
        return self.chain.scheme.exact

    @property
    def is_american(self) -> bool:
        return self.contract.observations() is None

    @property
    def has_grid_bias(self) -> bool:
        return self.is_american or not self.is_exact

    @property
    def is_black_scholes(self) -> bool:
        return self.contract.is_black_scholes(self.market)

    @property
    def is_lognormal(self) -> bool:
        return self.chain.markov.lognormal and self.contract.is_one_asset(self.market)

    @property
    def is_convex(self) -> bool:
        """Whether the payoff is a convex function of the prices."""
        concave = "min" if self.contract.right == "call" else "max"
        return self.market.assets == 1 or self.contract.underlying != concave

    def inner_points(self, rules: int) -> int:
        """The steps of an inner estimate."""
        jumping = self.chain.markov.intensities is not None
        of_jumps = 1 + rule_size(self.factors + self.market.assets) if jumping else 0
        return 1 + rules * (rule_size(self.factors) + of_jumps)

    def discounts(self) -> Doubles:
        return self.market.discounts(self.times)

    def dates(self, stride: int = 1) -> Doubles:
        """1 at every `stride`-th exercise date after now, back from maturity, and 0 elsewhere."""
        dates, allowed = self.contract.observations(), np.zeros(self.steps + 1)
        rows = np.arange(self.steps + 1) if dates is None else self.grid.rows(dates)
        allowed[rows[::-stride]], allowed[0] = 1, 0
        # Within a dividend's own step, a policy would put off what a coarser one must do before it.
        instant = (self.grid.lengths < INSTANT) & bool(self.market.traits.drops)
        allowed[1:-1][instant[1:] & instant[:-1] & (dates is None)] = 0
        return allowed

    def payoff_now(self) -> float:
        """What exercise pays at time 0; nothing, if the contract does not allow it."""
        price, dates = (
            self.contract.written_on().of(self.market.spots),
            self.contract.observations(),
        )
        paid = max(0.0, self.contract.sign * (price - self.contract.strike))
        return paid if dates is None or dates[0] == 0 else 0.0

    def carry(self) -> float:
        """Roughly the most that early exercise can earn in interest and dividends.

        It is 0 only if waiting is never worse: by Jensen's inequality the discounted payoff is
        then a submartingale.
        """
        if not self.is_convex:
            return math.inf
        contract, market = self.contract, self.market
        held = contract.sign * market.spots * (contract.weights or 1.0)
        dividends = held * np.diff(self.chain.markov.yields(self.times), axis=0)
        interest = -contract.sign * contract.strike * np.diff(market.model.interest(self.times))
        return float(dividends.clip(min=0).sum() + interest.clip(min=0).sum())

    def scale(self) -> float:
        """The size of a payoff that no sample has shown yet; 0 if nothing is random."""
        return self.contract.typical_move(self.market, self.contract.strike) or 0.0

    def weak_order(self) -> float:
        """The grid's bias falls like h, or like √h where it pays to exercise on a ridge."""
        return 0.5 if self.is_american and not self.is_convex else 1.0


def check_of(output: str, check: str) -> str:
    """The name of the output that holds HALVING or COARSENING for the price, or for a Greek."""
    return check if output == PRICE else f"{output} {check}"


def _grid(market: Market, contract: Contract, steps: int | None, doublings: int) -> TimeGrid:
    """Where there is a bias to measure, each step is half of one of a coarser grid."""
    scheme, american = market.traits.best_scheme, contract.observations() is None
    dates, halved = TimeGrid.through(contract.times(market)), american or not scheme.exact
    unit, even = dates.steps * (2 if halved else 1), dates.is_even
    if steps is None:
        multiple = unit if even else 2
        wanted = _default_steps(market, american) * 2.0 ** min(doublings, 0)
        steps = max(unit, multiple * math.ceil(wanted / multiple)) * 2 ** max(doublings, 0)
    elif steps % (unit if even else 1 + halved) or not unit <= steps <= MOST_GIVEN_STEPS:
        remedy = f"a multiple of {unit}" if even else f"an even number from {unit}"
        raise JobError(
            f"method.steps is {steps}, but the grid must hold the contract's dates, also when it "
            f"is halved to measure its bias. Give {remedy} up to {MOST_GIVEN_STEPS}."
        )
    # Exact steps gain nothing from stops between the dates.
    return dates.with_steps(steps // 2).refined(2) if halved else dates


def _default_steps(market: Market, american: bool) -> float:
    if (scheme := market.traits.best_scheme).exact:
        return _ONE_FACTOR_STEPS if market.assets == 1 else _STEPS
    stable = scheme.longest_step
    needed = _STEPS_IN_THE_LONGEST * market.maturity / stable if stable else math.inf
    return min(max(needed, _STEPS if american else _LEAST_INEXACT_STEPS), _ONE_FACTOR_STEPS)
