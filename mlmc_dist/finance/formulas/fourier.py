"""Prices from E[S^z], as integrals along Re z = ½ (Lewis 2001), and that moment under Heston."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.finance.formulas.law import Law

Complexes = NDArray[np.complex128]
LogMoment = Callable[[Complexes], Complexes]
"""z → ln E[X^z]."""

_TOLERANCE = 1e-11
_MOST_PANELS = 2**14


@dataclass(frozen=True)
class Transformed(Law):
    spot: float
    growth: float
    """(r − q) T"""
    factors: tuple[LogMoment, ...]
    """S / forward is a product of independent factors."""
    second: "Transformed | None" = None
    """Another asset, independent of this one."""

    @property
    def forward(self) -> float:
        return self.spot * math.exp(self.growth)

    def option(self, strike: float, sign: float) -> float:
        smaller = self._smaller(Transformed(strike, 0.0, ())) if strike else 0.0
        return max((self.forward if sign > 0 else strike) - smaller, 0.0)

    def chance(self, strike: float, sign: float) -> float:
        above = self._against(Transformed(strike, 0.0, ()), lambda z: z) / strike if strike else 1.0
        return max(above if sign > 0 else 1 - above, 0.0)

    def exchange(self) -> float:
        return max(self.forward - self._smaller(self.second), 0.0) if self.second else math.nan

    def _smaller(self, other: "Transformed") -> float:
        """E min(S, B)."""
        return self._against(other, lambda z: z * (1 - z))

    def _against(self, other: "Transformed", divisor: Callable[[Complexes], Complexes]) -> float:
        """The integral of E[S^z B^(1 − z)] / divisor(z), for the other's price B."""

        def integrand(z: Complexes) -> Complexes:
            exponent = (z - 0.5) * math.log(self.forward / other.forward)
            exponent += sum(f(z) for f in self.factors) + sum(f(1 - z) for f in other.factors)
            return np.exp(exponent) / divisor(z)

        return math.sqrt(self.forward * other.forward) * _integrate(integrand)


class Variance(NamedTuple):
    """One asset's parameters in Heston's model."""

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    def log_moment(self, time: float, z: Complexes) -> Complexes:
        """On the branch that stays continuous, and free of 0/0 as ξ → 0."""
        kappa, xi = max(self.kappa, 1e-9), self.xi
        beta, source = kappa - self.rho * xi * z, z * (z - 1)
        d = np.sqrt(beta**2 - xi**2 * source)
        limit, span = source / (beta + d), -np.expm1(-d * time) / d
        excess = xi**2 * limit * span / 2
        log_ratio = np.where(
            abs(excess) < 1e-5, 1 - excess / 2 + excess**2 / 3, np.log1p(excess) / excess
        )
        of_variance = source * span / (2 * (1 + excess))
        result: Complexes = (
            kappa * self.theta * limit * (time - span * log_ratio) + self.v0 * of_variance
        )
        return result

    def explosion_time(self, power: float) -> float:
        """When E[S^power] becomes infinite (Andersen and Piterbarg 2007)."""
        pull = self.rho * self.xi * power - self.kappa
        discriminant = pull**2 - self.xi**2 * power * (power - 1)
        root = math.sqrt(abs(discriminant))
        if not (self.v0 or self.kappa * self.theta) or (discriminant >= 0 and pull <= root):
            return math.inf
        if discriminant < 0:
            return 2 * math.atan2(root, pull) / root
        return math.log((pull + root) / (pull - root)) / root if root else 2 / pull


def jumps_log_moment(expected: float, mean: float, std: float, z: Complexes) -> Complexes:
    """For so many normal jumps in ln S, less the drift that compensates them."""
    return expected * (np.expm1(z * (mean + z * std**2 / 2)) - z * math.expm1(mean + std**2 / 2))


def _integrate(function: Callable[[Complexes], Complexes]) -> float:
    """(1/π) ∫ Re f(½ + iu) du over u > 0, by Gauss-Legendre panels; NaN if it does not settle."""
    reach = 1.0
    while abs(function(np.array([0.5 + 1j * reach]))[0]) * reach > _TOLERANCE and reach < 1e9:
        reach *= 2
    nodes, weights = np.polynomial.legendre.leggauss(16)
    previous, panels = math.nan, 32
    while reach < 1e9 and panels <= _MOST_PANELS:
        edges = np.sinh(np.linspace(0, math.asinh(reach), panels + 1))
        half = np.diff(edges)[:, None] / 2
        u = edges[:-1, None] + half * (nodes + 1)
        total = float((function(0.5 + 1j * u).real * half * weights).sum()) / math.pi
        if abs(total - previous) < _TOLERANCE:
            return total
        previous, panels = total, 2 * panels
    return math.nan
