"""What every model of prices provides, and the keys and checks that they share."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import Reader, fold, is_list, listed, number, one_or_listed, yearly
from mlmc_dist.core.text_files import text
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.curves import Curve, Level, accrued, rate_cautions, read_level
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


def _read_name(value: Any) -> str:
    if not (name := text(value)) or not name.isprintable() or "|" in name:
        raise ValueError('but must be some text, without a "|"')
    return name


def _read_names(value: Any) -> tuple[str, ...]:
    names = listed(_read_name, MOST_ASSETS)(value if is_list(value) else [value])
    if len(set(map(fold, names))) < len(names):
        raise ValueError("which repeats a name")
    return names


Names = Annotated[
    Annotated[tuple[str, ...], PlainValidator(_read_names)] | None,
    Field(description='a name for each asset, such as ["ACME", "BOLT"]'),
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
    names: Names = None

    def check(self) -> None:
        if self.names is not None and len(self.names) != (count := self.asset_count()):
            raise self.refusal("names", f"but the model has {count} asset(s). Give one for each.")

    def cautions(self) -> Iterable[str]:
        return rate_cautions("model.rate", self.rate)

    @abstractmethod
    def asset_count(self) -> int: ...

    def asset_names(self) -> tuple[str, ...]:
        """Without `names`, the assets go by their numbers from 1."""
        return self.names or tuple(str(k + 1) for k in range(self.asset_count()))

    def factors_of(self, assets: Sequence[int]) -> tuple[int, ...] | None:
        """The Brownian motions that drive those assets, if `of_assets` can step them alone."""
        return None

    def of_assets(self, assets: Sequence[int]) -> Self:
        """The model of those assets alone, in that order."""
        raise NotImplementedError(f"the {self.kind} model has factors_of, but not of_assets")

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

    def drifting(self, drift: PerAsset, until: float) -> Self | None:
        """The model whose assets grow at `drift`, in place of r − q, up to a time; if it can."""
        return None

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
