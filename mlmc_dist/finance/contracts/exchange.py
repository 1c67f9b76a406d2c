"""The option to exchange one asset for another."""

import math
from collections.abc import Mapping
from typing import Literal

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import PRICE
from mlmc_dist.finance.contracts.base import Outlook, PathContract, Scene, vanilla
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.underlying import Basket
from mlmc_dist.noise.heading import Heading

_GAP = Basket((1.0, -1.0))


class Exchange(PathContract):
    """Pays max(S1 − S2, 0) at maturity."""

    kind: Literal["exchange"] = "exchange"

    def check_with(self, model: PathModel) -> None:
        if (assets := model.asset_count()) != 2:
            remedy = "Give model.spot as a list of two."
            raise self.refusal(
                "kind", f"which needs 2 assets, and the model has {assets}. {remedy}"
            )

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        if (spots := model.spots()) is None:
            return Outlook(None, exact=True)
        spread = model.typical_volatility() * math.sqrt(self.maturity)
        return Outlook(float(abs(spots).max()) * spread or None, exact=True, unbounded=True)

    def heading(self, model: PathModel, treatment: str) -> Heading | None:
        return model.heading(_GAP.weights)

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        (gap,) = _GAP.observe(scene.assets, 1)
        return {PRICE: vanilla(scene, gap, 0.0, 1.0)}
