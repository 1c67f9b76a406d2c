"""Merton's (1976) jump diffusion: dS / S = (r − q − λ k) dt + σ dW + (e^J − 1) dN.

N is a Poisson process of intensity λ, J is normal, and k = E e^J − 1.
"""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.readers import number
from mlmc_dist.finance.jumps import Jumps
from mlmc_dist.finance.models.base import (
    EULER,
    EXACT,
    MILSTEIN,
    PerAsset,
    Scheme,
    per_asset,
)
from mlmc_dist.finance.models.gbm import GBM, ConstantVolatility
from mlmc_dist.finance.paths import Jumping, Path
from mlmc_dist.noise.arithmetic import affine, weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.poisson import Poisson


class Merton(ConstantVolatility):
    """Geometric Brownian motion with lognormal jumps. Several assets jump independently.

    A jump multiplies the price, so it commutes with any scheme's step. The scheme therefore steps
    the diffusion alone, and the jumps are exact.
    """

    per_asset_keys: ClassVar = ("volatility", "intensity", "jump_mean", "jump_std")

    kind: Literal["merton"] = "merton"
    intensity: Annotated[PerAsset, per_asset(number(0, 1e5))] = Field(
        description="the mean number of jumps in a year, such as 1"
    )
    jump_mean: Annotated[PerAsset, per_asset(number(-10, 2))] = Field(
        description="the mean of a jump in the price's logarithm, such as -0.1"
    )
    jump_std: Annotated[PerAsset, per_asset(number(0, 2))] = Field(
        description="the standard deviation of a jump in the price's logarithm, such as 0.2"
    )

    def diffusion(self) -> GBM:
        """The model without its jumps."""
        keys = ("spot", "rate", "dividend", "volatility", "correlation")
        return GBM.model_construct(**{key: getattr(self, key) for key in keys})

    def schemes(self) -> Sequence[Scheme]:
        return [one for one in self.diffusion().schemes() if one in (MILSTEIN, EULER, EXACT)]

    def jump_rate(self) -> float:
        return float(self.each(self.intensity).sum())

    def typical_volatility(self) -> float:
        sigma, intensity, mean, std = (self.each(getattr(self, key)) for key in self.per_asset_keys)
        return math.sqrt((sigma**2 + intensity * (mean**2 + std**2)).max())

    def jump_size(self) -> float:
        mean, spread = self.each(self.jump_mean), 2 * self.each(self.jump_std)
        return float(
            (self.spots() * np.maximum(np.expm1(mean + spread), -np.expm1(mean - spread))).max()
        )

    def longest_step(self, scheme: Scheme, maturity: float) -> float:
        # Steps that hold several jumps each save little work, and hide how the price moves.
        between_jumps = 1 / max(1e-300, self.jump_rate())
        return min(self.diffusion().longest_step(scheme, maturity), between_jumps)

    def walk(self, noise: Noise, steps: int, scheme: Scheme) -> Sequence[Path]:
        paths = self.diffusion().walk(noise, steps, scheme)
        if self.jump_rate() * noise.maturity == 0:
            return paths
        return [self._with_jumps(path, noise, k) for k, path in enumerate(paths)]

    def _with_jumps(self, path: Path, noise: Noise, k: int) -> Path:
        tile, steps, logs = noise.tile, path.steps, path.as_logs(noise.correlation)
        keys = (float(self.each(getattr(self, key))[k]) for key in self.per_asset_keys)
        sigma, intensity, mean, std = keys
        if intensity * noise.maturity == 0:
            return logs
        jumps = Jumps(Poisson(tile, k, intensity * noise.maturity), mean, std)
        total, loadings = jumps.running_total(steps), {k: tile.constant(sigma, steps)}
        drift, per_step = self.growth()[k] - sigma**2 / 2, steps / noise.maturity

        def last_drift() -> Doubles:
            """Given the jumps, they are part of the drift."""
            jumped = weighted_sum(tile, [(1, total[-1]), (-1, total[-2])])
            return affine(tile, jumped, per_step, drift)

        diffusion = Path(tile, logs.values, True, lambda: loadings, lambda: tile.constant(drift))
        values = weighted_sum(tile, [(1, logs.values), (1, total)])
        jumping = Jumping(diffusion, sigma, jumps)
        return Path(tile, values, True, lambda: loadings, last_drift, jumping)
