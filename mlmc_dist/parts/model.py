"""A user's model: its base class, the preset of its traits, and the `SDE` that calls it."""

import datetime
import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator

from mlmc_dist.core import problem
from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.dates import MOST_YEARS
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.own_parts import code_of
from mlmc_dist.core.readers import number, yearly
from mlmc_dist.finance.models.base import Names, PerAsset, per_asset
from mlmc_dist.finance.models.sde import SDE
from mlmc_dist.finance.models.traits import ModelTraits
from mlmc_dist.parts.own import OwnPart, argument


class Smooth(NamedTuple):
    volatility: float


def smooth(volatility: float) -> Smooth:
    """The traits of a model whose drift and diffusion are differentiable in x and in its keys.

    Args:
        volatility: a rough yearly one of the prices, as a fraction, to size rare outcomes.
    """
    return Smooth(argument("volatility", volatility, number(above=0)))


class Model(OwnPart, problem.Model):
    """The base of your own model, dX = a(t, X) dt + b(t, X) dW.

    Give it a `kind`, its keys, `drift` and `diffusion`. x is an array of paths; for a system, by
    component and path.
    """

    takes_contract: ClassVar = True
    takes_noise: ClassVar = True
    sampled_methods: ClassVar = ("drift", "diffusion")

    factors: ClassVar[int | None] = None
    """The number of Brownian motions, if b is a matrix. Otherwise each component has its own."""

    spot: Annotated[PerAsset, per_asset(number())] = Field(
        description="the price now, such as 100, or a list with one for each asset"
    )
    rate: Annotated[float, PlainValidator(yearly(1))] = Field(
        default=0.0, description="the yearly interest rate, such as 0.05"
    )
    names: Names = None

    @abstractmethod
    def drift(self, t: float, x: Doubles) -> Any:
        """a(t, x)."""

    @abstractmethod
    def diffusion(self, t: float, x: Doubles) -> Any:
        """b(t, x)."""

    def start(self) -> ArrayLike:
        """X(0): the spots, and then any further components, which contracts do not see."""
        return self.spot

    def factor_correlation(self) -> Any:
        """The correlation matrix of the Brownian motions; None if they are independent."""
        return None

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> Any:
        part, name = super().in_years(as_of, last), type(self).__name__
        (drift, diffusion), spots = code_of(type(self)), np.ravel(self.spot)
        if not np.array_equal((start := np.ravel(part.start()))[: len(spots)], spots):
            raise JobError(f"{name}.start() returned {start.tolist()}. Begin it with model.spot.")
        return OwnSDE(
            kind=self.kind,
            drift=drift,
            diffusion=diffusion,
            spot=tuple(start.tolist()),
            assets=len(spots),
            factors=self.factors,
            correlation=part.factor_correlation(),
            rate=self.rate,
            names=self.names,
            breaks=part.times_of("breaks", as_of),
            part=part,
            preset=part.declared(Smooth, "parts.smooth(…)"),
        )


class OwnSDE(SDE):
    kind: str  # type: ignore[assignment]
    part: Any
    preset: Any = None

    def declare(self, maturity: float) -> ModelTraits:
        """Vega is by a key named `volatility`, if there is one, and rho by the `rate`."""
        if self.preset is None:
            return ModelTraits()
        parameters = {"growth", "time", "spot"}
        if self.assets == 1 and isinstance(vars(self.part).get("volatility"), int | float):
            parameters.add("volatility")
        has_logarithm = np.min(self.part.spot) > 0
        return replace(
            super().declare(maturity),
            volatility=self.preset.volatility,
            parameters=frozenset(parameters if has_logarithm else ()),
        )

    def moved(self, parameter: str, asset: int, by: float) -> Self:
        """The growth is the rate as the user's functions see it."""
        if parameter == "spot":
            spots = np.array(self.part.spot, ndmin=1)
            spots[asset] *= math.exp(by)
            change = {"spot": tuple(spots.tolist()) if len(spots) > 1 else float(spots[0])}
        else:
            key = "rate" if parameter == "growth" else parameter
            change = {key: getattr(self.part, key) + by}
        part = self.part.model_copy(update=change)
        keys = {"part": part, "spot": tuple(np.ravel(part.start()).tolist())}
        return self.model_copy(update=keys)

    def _coefficients(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        drift, diffusion = (functools.partial(x, self.part) for x in (self.drift, self.diffusion))
        return drift, diffusion

    def _compiled(self) -> None:
        return None
