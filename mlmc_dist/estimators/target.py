"""The accuracy that a run is to reach."""

from dataclasses import dataclass, replace
from typing import Self

_LEAST = 1e-100  # so that an estimate of exactly 0 still has a target that can be squared
_ZERO_COST = 2**28  # to spend on telling a price from 0

LOST_IN_NOISE = (
    "The estimate cannot be told from 0, so no share of it can be reached. Give method.rmse too."
)


@dataclass(frozen=True)
class Target:
    rmse: float = 0.0
    relative_rmse: float = 0.0
    """A share of the price's size. The looser of the two governs."""
    output_rmse: float | None = None
    """For each output beside the price."""
    exempt: tuple[str, ...] = ()
    """Outputs that take whatever samples the rest need."""

    def of(self, price: float, std_error: float = 0.0) -> float:
        """The rmse to reach for this estimate, which is taken to be no less than its error."""
        return max(_LEAST, self.rmse, self.relative_rmse * max(abs(price), std_error))

    def is_lost_in_noise(self, price: float, std_error: float, cost: float) -> bool:
        """Whether to give up on a share of an estimate that may be 0."""
        return not self.rmse and cost >= _ZERO_COST and abs(price) < 3 * std_error

    def loosened(self, factor: float) -> Self:
        return replace(
            self,
            rmse=factor * self.rmse,
            relative_rmse=factor * self.relative_rmse,
            output_rmse=self.output_rmse and factor * self.output_rmse,
        )
