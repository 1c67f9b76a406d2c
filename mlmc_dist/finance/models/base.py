"""What every model of prices provides, and the keys and checks that they share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import Reader, listed, number, one_or_listed, yearly
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.curves import Curve, Level, accrued, read_level
from mlmc_dist.finance.models.traits import ModelTraits, Scheme
from mlmc_dist.finance.part import Part
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments, Noise

MOST_ASSETS = 128

PerAsset = float | tuple[float, ...]
Rate = Annotated[Level, PlainValidator(read_level(Curve, yearly(1)))]
Correlation = Annotated[
    tuple[tuple[float, ...], ...],
    PlainValidator(listed(listed(number(-1, 1), 2 * MOST_ASSETS), 2 * MOST_ASSETS)),
]


def per_asset(reader: Reader[Any]) -> PlainValidator:
    return PlainValidator(one_or_listed(reader, MOST_ASSETS))


class PathModel(Model, Part):
    """A model that is stepped through time, and pairs with a contract."""

    takes_contract: ClassVar = True
    takes_noise: ClassVar = True
    is_custom: ClassVar[bool] = False
    """It calls a user's functions, which may be slow."""

    rate: Rate = Field(
        description="the yearly interest rate, such as 0.05, or a curve {times, values}"
    )

    @abstractmethod
    def asset_count(self) -> int: ...

    @abstractmethod
    def spots(self) -> Doubles | None:
        """The assets' prices now, unless they are random."""

    @abstractmethod
    def factor_correlation(self) -> Doubles:
        """The correlation matrix of the Brownian motions that drive the model."""

    @abstractmethod
    def start(self, scheme: Scheme) -> Doubles:
        """The state now: a number for each of its rows."""

    @abstractmethod
    def evolve(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        """Record the steps that fill `state`, by row, time and path, from its first time.

        This is the model's one step. It returns each asset's path.
        """

    def declare(self, maturity: float) -> ModelTraits:
        return ModelTraits()

    def knots(self) -> Sequence[float]:
        """Times at which the coefficients change abruptly. Every grid holds them."""
        return ()

    def interest(self, times: Doubles) -> Doubles:
        """∫ r dt up to each time."""
        return accrued(self.rate, times)

    def simulate(self, noise: Noise, grid: TimeGrid, scheme: Scheme) -> Sequence[Path]:
        """Record each asset's paths from now, on the noise's grid or on a coarser level's."""
        start, increments = self.start(scheme), noise.increments(grid)
        state = noise.tile.doubles(len(start), grid.steps + 1)
        state[:, 0] = start[:, None]
        self.draw_start(state, noise)
        return self.evolve(state, increments, scheme)

    def draw_start(self, state: Doubles, noise: Noise) -> None:
        """Record the state's first time, if it is random."""

    def moved(self, parameter: str, asset: int, by: float) -> Self:
        """The model after a small change, for a parameter that its traits name."""
        raise NotImplementedError(f"the {self.kind} model declares {parameter}, but cannot move it")

    def log_moves(self, grid: TimeGrid) -> tuple[Doubles, Doubles]:
        """The mean and deviation of each normal move in ln S, by asset and step.

        Only a model that declares `volatilities` is asked.
        """
        raise NotImplementedError(f"the {self.kind} model declares volatilities, but has no moves")

    def check_tails(self, maturity: float) -> None:
        """Raise a JobError if samples would miss the mean of a payoff without a bound."""

    def is_interpreted(self) -> bool:
        """Whether `evolve` records Python steps."""
        return False

    def checked_correlation(self, size: int, order: str) -> Doubles:
        """The `correlation` key as a matrix; the identity if it is left out."""
        rows = getattr(self, "correlation", None)
        if rows is None:
            return np.eye(size)
        if len(rows) != size or any(len(row) != size for row in rows):
            raise self.refusal("correlation", f"but must be {size} × {size}. Give {order}.")
        matrix = np.array(rows)
        if abs(matrix.diagonal() - 1).max() > 1e-12:
            raise self.refusal("correlation", "but its diagonal is not all 1. Put 1 there.")
        if abs(matrix - matrix.T).max() > 1e-12:
            remedy = "Give each pair the same value above and below the diagonal."
            raise self.refusal("correlation", f"which is not symmetric. {remedy}")
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
            raise self.refusal(
                "correlation",
                f"which is not positive semi-definite (it has the eigenvalue {lowest:.3g}), so no "
                "Brownian motions have it. Move the correlations towards zero.",
            )
        return matrix
