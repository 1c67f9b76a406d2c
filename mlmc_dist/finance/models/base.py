"""What every model of prices provides, and the keys and checks that they share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import Ambiguous, Reader, listed, number, one_or_listed, yearly
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.models.traits import ModelTraits, Scheme
from mlmc_dist.finance.part import Part
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments, Noise

MOST_ASSETS = 128

PerAsset = float | tuple[float, ...]
Rate = Annotated[float, PlainValidator(yearly(1))]
Correlation = Annotated[
    tuple[tuple[float, ...], ...],
    PlainValidator(listed(listed(number(-1, 1), 2 * MOST_ASSETS), 2 * MOST_ASSETS)),
]


def per_asset(reader: Reader[float]) -> PlainValidator:
    return PlainValidator(one_or_listed(reader, MOST_ASSETS))


def _read_yield(value: Any) -> float:
    try:
        return yearly(1)(value)
    except Ambiguous as error:
        amount = "It is a yield: divide a yearly amount of cash by the spot."
        raise Ambiguous(f"{error} {amount}") from None


class PathModel(Model, Part):
    """A model that is stepped through time, and pairs with a contract."""

    takes_contract: ClassVar = True
    takes_noise: ClassVar = True
    is_custom: ClassVar[bool] = False
    """It calls a user's functions, which may be slow."""

    rate: Rate = Field(description="the yearly interest rate as a fraction, such as 0.05")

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
        return self.rate * times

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


class MarketModel(PathModel):
    """A built-in model of traded assets under the risk-neutral measure."""

    per_asset_keys: ClassVar[tuple[str, ...]]

    spot: Annotated[PerAsset, per_asset(number(above=0))] = Field(
        description="the price now, such as 100, or a list with one for each asset"
    )
    dividend: Annotated[PerAsset, per_asset(_read_yield)] = Field(
        default=0.0, description="the yearly dividend yield as a fraction, such as 0.02"
    )

    def check(self) -> None:
        for key in ("dividend", *self.per_asset_keys):
            if np.size(getattr(self, key)) not in (1, self.asset_count()):
                raise self.refusal(
                    key,
                    f"but model.spot gives {self.asset_count()} asset(s). "
                    "Give one value for each asset, or one for all.",
                )
        self.factor_correlation()

    def asset_count(self) -> int:
        return int(np.size(self.spot))

    def spots(self) -> Doubles:
        return self.each(self.spot)

    def each(self, value: PerAsset) -> Doubles:
        """A per-asset key as one value for each asset."""
        return np.full(self.asset_count(), value, np.float64)

    def moved(self, parameter: str, asset: int, by: float) -> Self:
        """The spot moves in its logarithm, and the growth for all the assets together."""
        own = np.where(np.arange(self.asset_count()) == asset, by, 0.0)
        if parameter == "growth":
            return self._with("dividend", self.each(self.dividend) - by)
        now = self.each(getattr(self, parameter))
        return self._with(parameter, now * np.exp(own) if parameter == "spot" else now + own)

    def _with(self, key: str, values: Doubles) -> Self:
        return self.model_copy(update={key: tuple(values.tolist())})

    def drift_rate(self, volatility: Doubles, maturity: float) -> float:
        """Steps a year that keep Euler's error in the drift, μ²Th/2, well within σ√T."""
        mu, spread = abs(self.growth()), (volatility * maturity**0.5).clip(min=1e-4)
        return float(np.maximum(4 * mu, 5 * mu**2 * maturity / spread).max())

    def yields(self, times: Doubles) -> Doubles:
        """∫ q dt, by time and asset."""
        return np.outer(times, self.each(self.dividend))

    def growth(self) -> Doubles:
        return self.rate - self.each(self.dividend)
