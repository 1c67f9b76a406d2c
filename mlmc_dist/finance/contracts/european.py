"""European calls and puts."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import PRICE
from mlmc_dist.finance.contracts.base import OnUnderlying, Outlook, PathContract, Scene, Strike
from mlmc_dist.finance.models.base import PathModel


class European(OnUnderlying, PathContract):
    """Pays max(S − K, 0) or max(K − S, 0) at maturity."""

    kind: Literal["european"] = "european"
    strike: Strike = Field(description="the strike, such as 100")

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        return Outlook(self.typical_move(model, self.strike), exact=True, unbounded=self.grows)

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        (final,) = self.written_on().observe(scene.assets, 1)
        return {PRICE: self.vanilla(scene, final, self.strike)}
