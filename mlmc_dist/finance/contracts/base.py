"""What every contract provides, and the keys that they share."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.core.readers import choice, count, fold, listed, number
from mlmc_dist.core.settings import Settings
from mlmc_dist.finance.models.base import MOST_ASSETS, PathModel
from mlmc_dist.finance.paths import Path
from mlmc_dist.finance.underlying import Basket, Leader, Underlying
from mlmc_dist.noise.arithmetic import elementwise
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.heading import Heading

MOST_DATES = 2**14

TIE = 1e-12
"""Prices within this fraction of a strike or a barrier are on it, as exp(log(spot)) should be."""

TREATMENTS = ("bridge", "shifted", "plain")
"""How a contract estimates what happens between the dates of a grid; the default first."""


def _read_monitoring(value: Any) -> int | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return choice("continuous")(fold(value))
    return count(1, MOST_DATES)(value)


Monitoring = Annotated[
    int | Literal["continuous"],
    PlainValidator(_read_monitoring),
    Field(description='"continuous", or a number of equally spaced dates such as 12'),
]
Strike = Annotated[float, PlainValidator(number(0))]


@dataclass(frozen=True)
class Scene:
    """What a contract sees of one side of a term: the assets on that side's own grid."""

    model: PathModel
    assets: Sequence[Path]
    noise: Noise
    treatment: str
    discount: float


@dataclass(frozen=True)
class Outlook:
    """What can be said of a contract's payoff under a model before sampling it."""

    scale: float | None
    """The size of a payoff that no sample has shown yet; 0 if it is known to be worthless."""
    exact: bool
    """It has no bias on paths that are exact at their dates."""
    weak_order: float = 1.0
    longest_step: float = math.inf
    """Longer steps give corrections that hide the bias."""
    unbounded: bool = False
    """It grows with a price, so that the price's tail matters."""
    smooth: bool = False
    """On exact paths its bias falls like h²."""
    one_step_is_certain: bool = False
    """On a grid of one step it uses no random number."""


class Contract(Settings):
    """The `contract` table of a job."""

    section: ClassVar[str] = "contract"
    kind: str
    maturity: Annotated[float, PlainValidator(number(0, 200))] = Field(
        description="the time to maturity in years, such as 1 or 0.25"
    )

    def check_with(self, model: PathModel) -> None:
        """Raise a JobError if the contract cannot be written on the model's assets."""


class PathContract(Contract):
    """A contract that pays at maturity, as a function of the paths."""

    treatments: ClassVar[tuple[str, ...]] = TREATMENTS
    interpreted: ClassVar[bool] = False

    def dates(self) -> int | None:
        """The number of equally spaced dates that it looks at; None if it looks at all times."""
        monitoring = getattr(self, "monitoring", 1)
        return None if monitoring == "continuous" else int(monitoring)

    @abstractmethod
    def outlook(self, model: PathModel, treatment: str) -> Outlook: ...

    def heading(self, model: PathModel, treatment: str) -> Heading | None:
        """The noise that moves the payoff most, if that can be told."""
        return None

    @abstractmethod
    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        """Record the discounted payoff of each path as "price", beside any other output."""


class OnUnderlying(Contract):
    """A call or a put on one price, which may be made of several assets."""

    right: Annotated[Literal["call", "put"], PlainValidator(choice("call", "put"))] = Field(
        description='"call" or "put"'
    )
    underlying: (
        Annotated[Literal["max", "min", "basket"], PlainValidator(choice("max", "min", "basket"))]
        | None
    ) = None
    weights: Annotated[tuple[float, ...], PlainValidator(listed(number(), MOST_ASSETS))] | None = (
        Field(default=None, description="a weight for each asset, such as [0.5, 0.5]")
    )

    @property
    def sign(self) -> float:
        return 1.0 if self.right == "call" else -1.0

    def check_with(self, model: PathModel) -> None:
        assets = model.asset_count()
        if self.weights is not None and self.underlying != "basket":
            remedy = 'Set contract.underlying = "basket", or remove them.'
            raise self.refusal("weights", f"but only a basket has weights. {remedy}")
        if self.underlying is None and assets > 1:
            remedy = 'Give "max", "min" or "basket".'
            raise self.refusal("underlying", f"and the model has {assets} assets. {remedy}")
        if self.underlying == "basket" and len(self.weights or ()) != assets:
            remedy = f"Give one for each, such as {[round(1 / assets, 4)] * min(assets, 5)}."
            raise self.refusal("weights", f"and the basket has {assets} asset(s). {remedy}")

    def written_on(self) -> Underlying:
        if self.weights is not None:
            return Basket(self.weights)
        return Leader(-1.0 if self.underlying == "min" else 1.0)

    def is_one_asset(self, model: PathModel) -> bool:
        return model.asset_count() == 1 and self.weights is None

    def is_linear(self, model: PathModel) -> bool:
        """Whether the underlying is a weighted sum of the assets."""
        return self.weights is not None or model.asset_count() == 1

    def is_held_back(self, model: PathModel, direction: float) -> bool:
        """Whether the underlying reaches a level in this direction only when all its assets do.

        A bridge follows the leader alone, and so errs by √h where another is about to take over.
        """
        return model.asset_count() > 1 and self.underlying == ("min" if direction > 0 else "max")

    @property
    def grows(self) -> bool:
        """Whether a call or put on the underlying has no bound."""
        return any(self.sign * weight > 0 for weight in self.weights or [1])

    def typical_move(self, model: PathModel, *levels: float | None) -> float | None:
        """How far the price moves by maturity, near the spot or any of `levels`."""
        sizes = [abs(level) for level in levels if level]
        if (spots := model.spots()) is not None:
            sizes.append(float(abs(spots).max()) * sum(map(abs, self.weights or [1])))
        return max(sizes, default=0) * model.typical_volatility() * math.sqrt(self.maturity) or None

    def heading(self, model: PathModel, treatment: str) -> Heading | None:
        """A max or a min has none, since no one sum of the noise decides it."""
        return model.heading(self.weights or (1.0,)) if self.is_linear(model) else None

    def vanilla(self, scene: Scene, prices: Doubles, strike: float) -> Doubles:
        return vanilla(scene, prices, strike, self.sign)


def vanilla(scene: Scene, prices: Doubles, strike: float, sign: float) -> Doubles:
    """The discounted max(sign × (price − strike), 0)."""
    return elementwise(scene.noise.tile, _vanilla, prices, strike, sign * scene.discount)


@kernel
def _vanilla(prices: Doubles, strike: float, factor: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = positive_part(factor * (prices[i] - strike))
