"""What every model of prices provides, and the keys and checks that they share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import Reader, listed, number, one_or_listed, yearly
from mlmc_dist.finance.paths import Path
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.heading import Heading

MOST_ASSETS = 128

PerAsset = float | tuple[float, ...]
Rate = Annotated[float, PlainValidator(yearly(1))]
Correlation = Annotated[
    tuple[tuple[float, ...], ...],
    PlainValidator(listed(listed(number(-1, 1), 2 * MOST_ASSETS), 2 * MOST_ASSETS)),
]


def per_asset(reader: Reader[float]) -> PlainValidator:
    return PlainValidator(one_or_listed(reader, MOST_ASSETS))


@dataclass(frozen=True)
class Scheme:
    """A way to step a model."""

    name: str
    antithetic: bool = False
    """Each fine path is averaged with its mirror image, in place of simulating Lévy areas."""
    exact: bool = False
    """The paths have the model's own law at the grid's dates."""


EULER = Scheme("euler")
TAMED = Scheme("tamed")
MILSTEIN = Scheme("milstein")
ANTITHETIC = Scheme("antithetic", antithetic=True)
EXACT = Scheme("exact", exact=True)
QE = Scheme("qe", antithetic=True)
SCHEMES: Mapping[str, Scheme] = {s.name: s for s in (EULER, TAMED, MILSTEIN, ANTITHETIC, EXACT, QE)}


class PathModel(Model):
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
    def schemes(self) -> Sequence[Scheme]:
        """The schemes that apply, the default first."""

    @abstractmethod
    def factor_correlation(self) -> Doubles:
        """The correlation matrix of the Brownian motions that drive the model."""

    @abstractmethod
    def walk(self, noise: Noise, steps: int, scheme: Scheme) -> Sequence[Path]:
        """Record each asset's paths, on `steps` equal steps."""

    def typical_volatility(self) -> float:
        """A rough yearly volatility, to size a rare payoff. Zero only if nothing is random."""
        return 1.0

    def heading(self, holdings: Sequence[float]) -> Heading | None:
        """The noise that moves the final value of so much of each asset, if that is known."""
        return Heading((1.0,)) if len(self.factor_correlation()) == 1 else None

    def jump_rate(self) -> float:
        """The mean number of jumps in a year, over all the assets."""
        return 0.0

    def longest_step(self, scheme: Scheme, maturity: float) -> float:
        """The longest time step at which the scheme resembles the model."""
        return maturity

    def jump_size(self) -> float:
        """How far one large jump moves a price."""
        return 0.0

    def check_tails(self, maturity: float) -> None:
        """Raise a JobError if samples would miss the mean of a payoff without a bound."""

    def is_interpreted(self) -> bool:
        """Whether `walk` records Python steps."""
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
    dividend: Annotated[PerAsset, per_asset(yearly(1))] = Field(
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

    def volatilities(self) -> Doubles | None:
        """Each asset's, if they are constant. The key `volatility` then holds them."""
        return None

    def heading(self, holdings: Sequence[float]) -> Heading:
        """The first Brownian motions are the assets' own."""
        sigma = self.volatilities()
        moves = self.spots() * holdings * (1.0 if sigma is None else sigma)
        others = len(self.factor_correlation()) - len(moves)
        return Heading((*moves.tolist(), *[0.0] * others))

    def drift_rate(self, volatility: Doubles, maturity: float) -> float:
        """Steps a year that keep Euler's error in the drift, μ²Th/2, well within σ√T."""
        mu, spread = abs(self.growth()), (volatility * maturity**0.5).clip(min=1e-4)
        return float(np.maximum(4 * mu, 5 * mu**2 * maturity / spread).max())

    def growth(self) -> Doubles:
        return self.rate - self.each(self.dividend)
