"""Which conditional schemes are right for Heston's parameters, and where each is the fastest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.formulas.fourier import Variance
from mlmc_dist.finance.models.heston_exact import degrees
from mlmc_dist.finance.models.traits import CHI_SQUARE, CONDITIONAL_QE, Scheme

_LEAST_XI = 1e-4  # the price's steps given an exact variance divide by it
_MOST_DEGREES = 1e4  # with more, single precision would blur a χ² variate

# Measured: with fewer degrees of freedom, the exact variance gains more than antithetic paths do.
_FEW_DEGREES, _FEW_DEGREES_FOR_LEAPS = 1.0, 2.0


@dataclass(frozen=True)
class Conditional:
    moments: Scheme
    exact: Scheme | None
    degrees: float
    """The fewest of any asset."""

    @classmethod
    def of(cls, variances: Sequence[Variance], correlation: Doubles, qe: Scheme) -> Self:
        count, freedoms = len(variances), [degrees(one) for one in variances]
        moments = replace(qe, name=CONDITIONAL_QE.name, conditional=True)
        across = np.where(np.tile(np.eye(count, dtype=bool), (2, 2)), 0, correlation)
        is_still = min(one.xi for one in variances) < _LEAST_XI or max(freedoms) > _MOST_DEGREES
        # An exact variance has no Brownian motion for another asset to be correlated with.
        if is_still or across[count:].any():
            return cls(moments, None, min(freedoms))
        # Longer steps miss the variance's bursts, and where ρ > 0 can make the price's tail heavy.
        rate = max(max(one.kappa, one.xi * max(0.5, 3 * one.rho)) for one in variances)
        exact = replace(CHI_SQUARE, leaps=not across.any()).having(1.0, 1 / rate)
        return cls(moments, exact, min(freedoms))

    @property
    def schemes(self) -> tuple[Scheme, ...]:
        return (self.moments, self.exact) if self.exact else (self.moments,)

    def __call__(self, *, on_dates: bool, integrable: bool) -> Scheme | None:
        if self.exact and self.exact.leaps and on_dates:
            return self.exact if integrable or self.degrees < _FEW_DEGREES_FOR_LEAPS else None
        if self.exact and self.degrees < _FEW_DEGREES:
            return self.exact
        return self.moments if integrable else None
