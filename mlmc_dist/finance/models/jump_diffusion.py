"""Lognormal jumps on top of a diffusion: dS / S gains (e^J − 1) dN − λ k dt.

N is a Poisson process of intensity λ, J is normal, and k = E e^J − 1. A jump multiplies the price,
so it commutes with a step that is linear in the price. A scheme therefore steps the diffusion
alone, and the jumps are exact.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.readers import number
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.models.base import PerAsset, per_asset
from mlmc_dist.finance.models.market_model import MarketModel
from mlmc_dist.finance.models.traits import Envelope, Markov, ModelTraits, Scheme
from mlmc_dist.finance.paths.jumps import Jumps, given_total
from mlmc_dist.finance.paths.path import Jumping, Path
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Increments, Noise
from mlmc_dist.noise.poisson import Poisson

JUMP_KEYS = ("intensity", "jump_mean", "jump_std")


class JumpDiffusion(MarketModel):
    """It comes before the diffusion among a model's bases. Several assets jump independently."""

    intensity: Annotated[PerAsset, per_asset(number(0, 1e5))] = Field(
        description="the mean number of jumps in a year, such as 1"
    )
    jump_mean: Annotated[PerAsset, per_asset(number(-10, 2))] = Field(
        description="the mean of a jump in the price's logarithm, such as -0.1"
    )
    jump_std: Annotated[PerAsset, per_asset(number(0, 2))] = Field(
        description="the standard deviation of a jump in the price's logarithm, such as 0.2"
    )

    def jumps(self) -> Doubles:
        """The intensity, the mean and the deviation, by asset."""
        return np.column_stack([self.each(getattr(self, key)) for key in JUMP_KEYS])

    def has_jumps(self, maturity: float) -> bool:
        return bool(np.any(self.intensity) and maturity)

    def with_jumps(self, diffusion: ModelTraits, variances: Doubles, law: Law) -> ModelTraits:
        """What stays true of a diffusion, whose assets have about these yearly variances."""
        intensity, mean, std = self.jumps().T
        rate, moves = float(intensity.sum()), (np.expm1(mean + 2 * std), -np.expm1(mean - 2 * std))
        # Steps that hold several jumps each save little work, and hide how the price moves.
        schemes = [
            scheme.having(scheme.variance_order, min(scheme.longest_step or 0, 1 / rate))
            for scheme in diffusion.schemes
        ]
        return replace(
            diffusion,
            schemes=tuple(schemes),
            volatility=math.sqrt((variances + intensity * (mean**2 + std**2)).max()),
            continuous=False,
            jump_rate=rate,
            jump_size=float(np.maximum(*moves).max()),
            parameters=diffusion.parameters - {"time"},
            markov=diffusion.markov
            and Markov(
                functools.partial(_widened, diffusion.markov.envelope, intensity, mean, std),
                diffusion.markov.yields,
                intensity,
            ),
            law=law,
            black_scholes=None,
        )

    def diffuse(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        paths = super().diffuse(state, noise, scheme)
        if not self.has_jumps(noise.grid.end):
            return paths
        logs = (path.as_logs(noise.correlation) for path in paths)
        return [self._add_jumps(path, noise, k) for k, path in enumerate(logs)]

    def final_jumps(self, noise: Noise, asset: int) -> Doubles | None:
        """What the asset's jumps and their drift add to its log price by the end, by path."""
        intensity, mean, std = self.jumps()[asset].tolist()
        if not intensity:
            return None
        jumps = Jumps(Poisson(noise.tile, asset, intensity * noise.grid.end), mean, std)
        total: Doubles = jumps.running_total(TimeGrid.through(noise.grid.end))[-1]
        return total

    def _add_jumps(self, logs: Path, noise: Increments, asset: int) -> Path:
        tile, (intensity, mean, std) = noise.tile, self.jumps()[asset].tolist()
        if not intensity:
            return logs
        if noise.jumps is not None:
            total = given_total(noise, noise.jumps[asset], intensity, mean, std)
            return replace(logs, values=weighted_sum(tile, [(1, logs.values), (1, total)]))
        jumps = Jumps(noise.poisson(asset, intensity), mean, std)
        total, per_year = jumps.running_total(noise.grid), 1 / noise.grid.lengths[-1]

        def last_drift() -> Doubles:
            """Given the jumps, they are part of the drift."""
            jumped = weighted_sum(tile, [(1, total[-1]), (-1, total[-2])])
            return weighted_sum(tile, [(per_year, jumped), (1, logs.last_drift)])

        return replace(
            logs,
            values=weighted_sum(tile, [(1, logs.values), (1, total)]),
            find_loadings=lambda: logs.loadings,
            find_last_drift=last_drift,
            parts=Jumping(logs, jumps),
        )


def _widened(
    envelope: Envelope, intensity: Doubles, mean: Doubles, std: Doubles, times: Doubles
) -> tuple[Doubles, Doubles]:
    """By the jumps' variance, and by that of a share of one jump however soon it comes."""
    centre, deviation = envelope(times)
    expected, own = np.outer(times, intensity), np.s_[:, : len(intensity)]
    centre[own] += expected * (mean - np.expm1(mean + std**2 / 2))
    variance = np.maximum(expected, (4 * expected).clip(max=0.25)) * (mean**2 + std**2)
    deviation[own] = np.sqrt(deviation[own] ** 2 + variance)
    return centre, deviation
