"""The accuracy that a run is to reach."""

from dataclasses import dataclass, replace
from typing import Self

_LEAST = 1e-100  # so that an estimate of exactly 0 still has a target that can be squared


@dataclass(frozen=True)
class Target:
    rmse: float = 0.0
    relative_rmse: float = 0.0
    """A share of the price's size. The looser of the two governs."""
    output_rmse: float | None = None
    """For each output beside the price."""
    exempt: tuple[str, ...] = ()
    """Outputs that take whatever samples the rest need."""

    def of(self, price: float) -> float:
        """The rmse to reach for a price of this size."""
        return max(_LEAST, self.rmse, self.relative_rmse * abs(price))

    def loosened(self, factor: float) -> Self:
        return replace(
            self,
            rmse=factor * self.rmse,
            relative_rmse=factor * self.relative_rmse,
            output_rmse=self.output_rmse and factor * self.output_rmse,
        )
