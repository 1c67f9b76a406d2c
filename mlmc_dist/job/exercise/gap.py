"""What keeps the bounds of early exercise apart: the fit, the dates and the scheme's steps."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

from mlmc_dist.core.moments import PRICE
from mlmc_dist.estimators.bracket import UNKNOWN, Bracket
from mlmc_dist.estimators.estimate import Total
from mlmc_dist.finance.exercise.stopping import COARSENING, HALVING, Stopping, check_of

LARGEST_BIAS_SHARE = 0.95
"""Of the rmse. Sampling alone makes up for so much, with ten times the samples."""

SURE = 3
"""Standard errors."""


class GridBias(NamedTuple):
    """Of a price or a Greek, from what it loses on half the dates, and how it moves on half the
    steps."""

    loss: Total
    move: Total
    order: float

    @classmethod
    def of(cls, stopping: Stopping, outputs: Mapping[str, Total], output: str = PRICE) -> Self:
        none = Total(0.0, 0.0)
        loss = outputs.get(check_of(output, HALVING), UNKNOWN) if stopping.is_american else none
        return cls(loss, outputs.get(check_of(output, COARSENING), none), stopping.weak_order())

    @property
    def dates(self) -> float:
        """It errs on the high side: the policy for all dates loses more than the best would on
        half of them. One standard error is added for its own noise."""
        loss, noise = self.loss
        return (abs(loss) + (noise if noise > 0 else 0.0)) / (math.pow(2, self.order) - 1)

    @property
    def scheme(self) -> float:
        """At weak order 1 it is the move from doubling the step. Long steps fall short of that
        order, so twice what stands out from the noise is allowed, if that is more."""
        return max(abs(self.move.value), self.evident_scheme)

    @property
    def evident_scheme(self) -> float:
        move, noise = self.move
        return 2 * math.sqrt(max(0.0, move**2 - (2 * noise) ** 2))

    @property
    def width(self) -> float:
        """What it adds to the distance between the bounds."""
        return self.dates + 2 * self.scheme

    def surely(self) -> Self:
        """The part that more samples will not take away."""
        loss, move = (
            Total(max(0.0, abs(x) - SURE * noise), 0.0) for x, noise in (self.loss, self.move)
        )
        return self._replace(loss=loss, move=move)

    def around(self, sampled: Bracket, payoff_now: float) -> Bracket:
        """The bounds on the price, from those on the grid."""
        return sampled.widened(self.scheme, self.scheme + self.dates).at_least(payoff_now)


class Gap(NamedTuple):
    """What the samples of one fit say."""

    sampled: Bracket
    grid: GridBias
    rmse: float
    """The target."""
    bias: float
    sure_bias: float
    """The part that more samples will not take away."""

    @property
    def of_fit(self) -> float:
        return self.sampled.width

    @property
    def std_error(self) -> float:
        return max(bound.std_error for bound in self.sampled)

    def hinges_on(self, part: float) -> bool:
        """Whether the target is out of reach with this part of the gap, and not without it."""
        whole, most = self.of_fit + self.grid.width, LARGEST_BIAS_SHARE * self.rmse
        return self.bias > most and self.bias * (whole - part) < most * whole
