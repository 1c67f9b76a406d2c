"""A contract and a model as a problem of optimal stopping on a grid of dates."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Model
from mlmc_dist.finance.contracts.american import EarlyExercise
from mlmc_dist.finance.contracts.base import MOST_DATES
from mlmc_dist.finance.exercise.dynamics import Dynamics, Lognormal, StochasticVariance
from mlmc_dist.finance.models.base import QE, MarketModel
from mlmc_dist.finance.models.gbm import GBM
from mlmc_dist.finance.models.heston import Heston

UPPER = "upper"
"""An output beside the price: the upper bound from the same paths."""
HALVING = "halving"
"""An output: what the price loses when every other exercise date is taken away."""
COARSENING = "coarsening"
"""An output: how the price moves when an inexact scheme takes steps twice as long."""

_ONE_FACTOR_STEPS = 1024
_STEPS = 256
_LEAST_INEXACT_STEPS = 64
_STEPS_IN_THE_LONGEST = 16


@dataclass(frozen=True)
class Stopping:
    model: MarketModel
    contract: EarlyExercise
    dynamics: Dynamics

    @classmethod
    def of(cls, model: Model, contract: EarlyExercise, steps: int | None = None) -> Self:
        if not isinstance(model, GBM | Heston):
            raise JobError(
                f'model.kind is "{model.kind}", under which the {contract.kind} contract cannot '
                'be priced. Use "gbm" or "heston".'
            )
        dates = contract.exercise_dates()
        unit = (dates or 1) * (1 if dates and isinstance(model, GBM) else 2)
        if steps is None:
            steps = unit * math.ceil(_default_steps(model, contract) / unit)
        elif steps % unit or steps > 2 * MOST_DATES:
            raise JobError(
                f"method.steps is {steps}, but the grid must hold the contract's dates, also when "
                f"it is halved to measure its bias. Give a multiple of {unit} up to "
                f"{2 * MOST_DATES}."
            )
        if isinstance(model, GBM):  # exact steps gain nothing from stops between the dates
            return cls(model, contract, Lognormal(model, _times(contract, dates or steps)))
        return cls(model, contract, StochasticVariance(model, _times(contract, steps)))

    @property
    def times(self) -> Doubles:
        return self.dynamics.times

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def factors(self) -> int:
        return len(self.dynamics.start())

    @property
    def is_american(self) -> bool:
        return self.contract.exercise_dates() is None

    @property
    def is_black_scholes(self) -> bool:
        return isinstance(self.model, GBM) and self.contract.is_one_asset(self.model)

    @property
    def is_convex(self) -> bool:
        """Whether the payoff is a convex function of the prices."""
        concave = "min" if self.contract.right == "call" else "max"
        return self.model.asset_count() == 1 or self.contract.underlying != concave

    def discounts(self) -> Doubles:
        return np.exp(-self.model.rate * self.times)

    def dates(self, stride: int = 1) -> Doubles:
        """1 at every `stride`-th exercise date, counted back from maturity, and 0 elsewhere."""
        between = self.steps // (self.contract.exercise_dates() or self.steps)
        allowed = np.zeros(self.steps + 1)
        allowed[: 0 : -stride * between] = 1
        return allowed

    def payoff_now(self) -> float:
        """What exercise pays at time 0; nothing, if the contract does not allow it."""
        price = self.contract.written_on().of(self.model.spots())
        paid = max(0.0, self.contract.sign * (price - self.contract.strike))
        return paid if self.is_american else 0.0

    def carry(self) -> float:
        """Roughly the most that early exercise can earn in interest and dividends.

        It is 0 only if waiting is never worse: by Jensen's inequality the discounted payoff is
        then a submartingale.
        """
        if not self.is_convex:
            return math.inf
        contract, model = self.contract, self.model
        held = contract.sign * model.spots() * (contract.weights or 1.0)
        flows = [*held * model.each(model.dividend), -contract.sign * contract.strike * model.rate]
        return contract.maturity * math.fsum(max(0.0, flow) for flow in flows)

    def scale(self) -> float:
        """The size of a payoff that no sample has shown yet; 0 if nothing is random."""
        return self.contract.typical_move(self.model, self.contract.strike) or 0.0

    def halvings(self) -> float:
        """The bias from finitely many dates, as a multiple of the loss from halving them.

        It falls like h, or like √h where it pays to exercise on a ridge of the payoff.
        """
        return 1.0 if self.is_convex else 1 / (math.sqrt(2) - 1)


def check_of(output: str, check: str) -> str:
    """The name of the output that holds HALVING or COARSENING for the price, or for a Greek."""
    return check if output == PRICE else f"{output} {check}"


def _times(contract: EarlyExercise, steps: int) -> Doubles:
    return np.linspace(0, contract.maturity, steps + 1)


def _default_steps(model: GBM | Heston, contract: EarlyExercise) -> float:
    dates = contract.exercise_dates()
    if isinstance(model, GBM):
        return dates or (_ONE_FACTOR_STEPS if model.asset_count() == 1 else _STEPS)
    needed = _STEPS_IN_THE_LONGEST * contract.maturity / model.longest_step(QE, contract.maturity)
    return min(max(needed, _LEAST_INEXACT_STEPS if dates else _STEPS), _ONE_FACTOR_STEPS)
