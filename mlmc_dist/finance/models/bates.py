"""Bates' (1996) model: Heston's, with Merton's jumps."""

import functools
from typing import ClassVar, Literal

from mlmc_dist.finance.formulas.fourier import LogMoment, jumps_log_moment
from mlmc_dist.finance.models.heston import VARIANCE_KEYS, StochasticVariance
from mlmc_dist.finance.models.heston_exact import VariancePath
from mlmc_dist.finance.models.jump_diffusion import JUMP_KEYS, JumpDiffusion
from mlmc_dist.finance.models.traits import ModelTraits
from mlmc_dist.finance.paths.conditioning import Normal
from mlmc_dist.noise.arithmetic import weighted_sum


class Bates(JumpDiffusion, StochasticVariance):
    """Heston's stochastic volatility with lognormal jumps. Several assets jump independently.

    Example:
        >>> model = md.Bates(
        ...     spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, xi=0.3, rho=-0.6,
        ...     intensity=0.5, jump_mean=-0.1, jump_std=0.15,
        ... )
    """

    per_asset_keys: ClassVar = (*VARIANCE_KEYS, *JUMP_KEYS)

    kind: Literal["bates"] = "bates"

    def declare(self, maturity: float) -> ModelTraits:
        traits = self.diffusion_traits(maturity)
        if not self.has_jumps(maturity):
            return traits
        return self.with_jumps(traits, self.typical_variances(), traits.law)

    def final_law(self, variance: VariancePath) -> Normal:
        law, noise = super().final_law(variance), variance.noise
        if (jumps := self.final_jumps(noise, variance.asset)) is None:
            return law
        return law._replace(mean=weighted_sum(noise.tile, [(1, law.mean), (1, jumps)]))

    def log_moments(self, asset: int, maturity: float) -> tuple[LogMoment, ...]:
        intensity, mean, std = self.jumps()[asset].tolist()
        of_jumps = functools.partial(jumps_log_moment, intensity * maturity, mean, std)
        return *super().log_moments(asset, maturity), of_jumps
