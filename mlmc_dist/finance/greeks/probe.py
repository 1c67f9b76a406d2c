"""One grid's payoff as a function of the model's parameters, on fixed noise."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import PRICE
from mlmc_dist.finance.contracts.base import PathContract, Scene
from mlmc_dist.finance.models.base import MarketModel, Scheme
from mlmc_dist.finance.paths import Path
from mlmc_dist.noise.brownian import Noise


@dataclass(frozen=True)
class Probe:
    """Every payoff is discounted at the model's own rate, and is recorded once."""

    model: MarketModel
    contract: PathContract
    scheme: Scheme
    treatment: str
    noise: Noise
    steps: int
    _moved: dict[tuple[str, bytes], Doubles] = field(default_factory=dict)

    @functools.cached_property
    def paths(self) -> Sequence[Path]:
        return self.model.walk(self.noise, self.steps, self.scheme)

    @functools.cached_property
    def logs(self) -> Sequence[Path]:
        return [path.as_logs(self.noise.correlation) for path in self.paths]

    @functools.cached_property
    def paid(self) -> Doubles:
        return self.paid_on(self.paths)

    def scene(self, paths: Sequence[Path]) -> Scene:
        """It holds the unmoved model, so a contract makes the same choices for all moves."""
        discount = math.exp(-self.model.rate * self.contract.maturity)
        return Scene(self.model, paths, self.noise, self.treatment, discount)

    def paid_on(self, paths: Sequence[Path]) -> Doubles:
        return self.contract.outputs(self.scene(paths))[PRICE]

    def paid_with(self, key: str, values: Doubles) -> Doubles:
        """The payoff with other values for one of the model's per-asset keys."""
        if (name := (key, values.tobytes())) not in self._moved:
            model = self.model.model_copy(update={key: tuple(values.tolist())})
            self._moved[name] = self.paid_on(model.walk(self.noise, self.steps, self.scheme))
        return self._moved[name]

    def only(self, asset: int) -> Doubles:
        """1 for the asset, and 0 for the others."""
        return np.where(np.arange(self.model.asset_count()) == asset, 1.0, 0.0)
