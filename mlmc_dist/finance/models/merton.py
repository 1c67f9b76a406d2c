"""Merton's (1976) jump diffusion."""

from dataclasses import replace
from typing import ClassVar, Literal

from mlmc_dist.finance.formulas.black_scholes import Lognormal
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.formulas.poisson_series import PoissonMixture
from mlmc_dist.finance.models.gbm import Geometric
from mlmc_dist.finance.models.jump_diffusion import JUMP_KEYS, JumpDiffusion
from mlmc_dist.finance.models.traits import EULER, EXACT, MILSTEIN, ModelTraits


class Merton(JumpDiffusion, Geometric):
    """Geometric Brownian motion with lognormal jumps. Several assets jump independently.

    Example:
        >>> model = md.Merton(
        ...     spot=100, rate=0.05, volatility=0.2, intensity=1, jump_mean=-0.1, jump_std=0.2
        ... )
    """

    per_asset_keys: ClassVar = ("volatility", *JUMP_KEYS)

    kind: Literal["merton"] = "merton"

    def declare(self, maturity: float) -> ModelTraits:
        traits = self.diffusion_traits(maturity)
        schemes = tuple(one for one in traits.schemes if one in (MILSTEIN, EULER, EXACT))
        traits, law = replace(traits, schemes=schemes), Law()
        if not self.has_jumps(maturity):
            return traits
        if isinstance(traits.law, Lognormal):
            intensity, mean, std = self.jumps()[0].tolist()
            law = PoissonMixture(traits.law, intensity * maturity, mean, std)
        return self.with_jumps(traits, self.implied_volatilities(maturity) ** 2, law)
