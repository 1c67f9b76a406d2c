"""The market: a model as contracts and engines see it, and the discounting of what they pay."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import PRICE
from mlmc_dist.finance.curves import INSTANT
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.models.traits import ModelTraits
from mlmc_dist.finance.paths.joint import JointBridges
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import sum_rows
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


@dataclass(frozen=True)
class CashFlows:
    """What a contract pays, before discounting."""

    dates: Doubles
    amounts: Doubles
    """By date and path."""
    extra: Mapping[str, Doubles] = field(default_factory=dict)
    """Further outputs, which are discounted as the amounts are."""


@dataclass(frozen=True)
class Market:
    model: PathModel
    maturity: float
    traits: ModelTraits
    """Those that the model has declared, up to the maturity."""
    correlation: Doubles
    """Of the model's Brownian motions."""

    @classmethod
    def of(cls, model: PathModel, maturity: float) -> Self:
        traits = model.declare(maturity) if model.is_declared() else ModelTraits()
        for key in () if traits.takes_tables else model.tables():
            raise model.refusal(key, "but this model does not declare that it takes such a table.")
        return cls(model, maturity, traits, model.factor_correlation())

    @property
    def assets(self) -> int:
        return self.model.asset_count()

    @property
    def has_spots(self) -> bool:
        return self.model.spots() is not None

    @property
    def spots(self) -> Doubles:
        """The assets' prices now; zeros if they are random."""
        spots = self.model.spots()
        return np.zeros(self.assets) if spots is None else spots

    @property
    def volatility(self) -> float:
        """A rough yearly one; 100% if the model declares none."""
        return 1.0 if self.traits.volatility is None else self.traits.volatility

    @property
    def deviation(self) -> float:
        """Roughly that of a log price at maturity."""
        return self.volatility * math.sqrt(self.maturity)

    def drops_at(self, time: float) -> bool:
        """Whether a cash dividend is paid then."""
        return any(abs(drop - time) < 2 * INSTANT for drop in self.traits.drops)

    def direction(self, holdings: Sequence[float]) -> tuple[float, ...] | None:
        """The sum of Brownian motions that moves so much of each asset, if that is known."""
        if (exposures := self.traits.exposures) is None:
            return (1.0,) if len(self.correlation) == 1 else None
        return *(exposures * holdings).tolist(), *[0.0] * (len(self.correlation) - len(exposures))

    def discounts(self, times: ArrayLike) -> Doubles:
        return np.exp(-self.model.interest(np.asarray(times, np.float64)))

    def present_value(self, tile: Tile, dates: Doubles, amounts: Doubles) -> Doubles:
        return sum_rows(tile, self.discounts(dates), amounts)

    def present_values(
        self, tile: Tile, sides: Sequence[Sequence[CashFlows]]
    ) -> tuple[float, list[list[dict[str, Doubles]]]]:
        """The outputs of each side and view by path, and a factor that they all still lack.

        Where all is paid on one date, that factor is its discount. Applied to the moments, it saves
        a pass over the samples, which is a tenth of the work on a short path.
        """
        date = sides[0][0].dates[0]
        at_once = all(len(x.dates) == 1 and x.dates[0] == date for side in sides for x in side)

        def outputs(flows: CashFlows) -> dict[str, Doubles]:
            return {
                name: amounts[0] if at_once else self.present_value(tile, flows.dates, amounts)
                for name, amounts in {PRICE: flows.amounts, **flows.extra}.items()
            }

        factor = float(self.discounts(date)) if at_once else 1.0
        return factor, [list(map(outputs, side)) for side in sides]


@dataclass(frozen=True)
class Simulation:
    """What a contract sees of one side of a term: the assets' paths, on that side's own grid."""

    market: Market
    assets: Sequence[Path]
    noise: Noise
    """On the fine side's grid."""
    treatment: str
    known_until: float = 0.0
    """Up to this time the paths are scenarios of risk, so no mean may replace what happened."""
    bridges: JointBridges | None = None
    """In place of the noise's depths and areas, where the joint law of several trades matters."""

    @property
    def tile(self) -> Tile:
        return self.noise.tile

    def at_maturity(self, amounts: Doubles) -> CashFlows:
        return CashFlows(self.noise.grid.knots[-1:], amounts.reshape(1, -1))
