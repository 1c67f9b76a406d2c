"""A user's own payoff, as a function of the paths."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import Function, OutputNames, Scale, named_outputs
from mlmc_dist.core.moments import PRICE
from mlmc_dist.finance.contracts.base import Monitoring, Outlook, PathContract, Scene
from mlmc_dist.finance.models.base import PathModel


class Payoff(PathContract):
    """Pays `function(t, x)` at maturity. x is by date and path, after an axis of assets if there
    are several. With discrete monitoring it holds time 0 and the stated dates alone."""

    treatments: ClassVar = ("plain",)
    interpreted: ClassVar = True

    kind: Literal["payoff"] = "payoff"
    function: Function = Field(description="a function of the times t and the paths x")
    monitoring: Monitoring = "continuous"
    scale: Scale = None
    extra_outputs: OutputNames = None

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        return Outlook(self.scale, exact=bool(self.dates()))

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        tile, steps = scene.noise.tile, scene.assets[0].steps
        dates = self.dates() or steps
        outputs = {name: tile.doubles() for name in (PRICE, *(self.extra_outputs or ()))}

        def pay() -> None:
            x = np.stack([asset.values[:: steps // dates] for asset in scene.assets])
            x = np.exp(x) if scene.assets[0].log else x
            paid = self.function(
                np.linspace(0, self.maturity, dates + 1), x if len(x) > 1 else x[0]
            )
            broken = x[:, -1].sum(axis=0) * 0  # NaN for a path that the payoff might hide
            for name, values in named_outputs(paid, outputs, tile.width, "contract.function"):
                outputs[name][...] = scene.discount * values + broken

        tile.interpret(pay)
        return outputs
