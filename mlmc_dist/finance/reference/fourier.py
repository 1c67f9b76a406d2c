"""Prices under Heston's model, as integrals of E[S^z] along Re z = ½ (Lewis 2001)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.contracts.digital import Digital
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.contracts.exchange import Exchange
from mlmc_dist.finance.models.heston import Heston
from mlmc_dist.finance.models.heston_steps import HestonAsset

Complexes = NDArray[np.complex128]

_TOLERANCE = 1e-11
_MOST_PANELS = 2**14


def heston_price(model: Heston, contract: Contract) -> float | None:
    time, assets = contract.maturity, model.assets()
    asset = assets[0]
    forward = asset.spot * math.exp(asset.growth * time)

    def against(level: float, other: HestonAsset | None = None) -> Callable[[Complexes], Complexes]:
        """z → E[S^z B^(1 − z)] / √(forward × level), for B = `level` or an independent asset."""

        def transform(z: Complexes) -> Complexes:
            exponent = (z - 0.5) * math.log(forward / level) + _log_moment(asset, time, z)
            return np.exp(exponent + (_log_moment(other, time, 1 - z) if other else 0))

        return transform

    def smaller(level: float, other: HestonAsset | None = None) -> float:
        """E min(S, B)."""
        transform = against(level, other)
        return math.sqrt(forward * level) * _integrate(lambda z: transform(z) / (z * (1 - z)))

    match contract:
        case European() if contract.is_one_asset(model) and contract.strike:
            value = (forward if contract.sign > 0 else contract.strike) - smaller(contract.strike)
        case Digital() if contract.is_one_asset(model) and contract.strike:
            transform = against(contract.strike)
            above = math.sqrt(forward / contract.strike) * _integrate(lambda z: transform(z) / z)
            value = contract.cash * (above if contract.sign > 0 else 1 - above)
        case Exchange() if not model.factor_correlation()[np.ix_([0, 2], [1, 3])].any():
            other = assets[1]
            value = forward - smaller(other.spot * math.exp(other.growth * time), other)
        case _:
            return None
    return math.exp(-model.rate * time) * value


def _log_moment(asset: HestonAsset, time: float, z: Complexes) -> Complexes:
    """ln E[(S / forward)^z], on the branch that stays continuous, and free of 0/0 as ξ → 0."""
    kappa, xi = max(asset.kappa, 1e-9), asset.xi
    beta, source = kappa - asset.rho * xi * z, z * (z - 1)
    d = np.sqrt(beta**2 - xi**2 * source)
    limit, span = source / (beta + d), -np.expm1(-d * time) / d
    excess = xi**2 * limit * span / 2
    log_ratio = np.where(
        abs(excess) < 1e-5, 1 - excess / 2 + excess**2 / 3, np.log1p(excess) / excess
    )
    of_variance = source * span / (2 * (1 + excess))
    result: Complexes = (
        kappa * asset.theta * limit * (time - span * log_ratio) + asset.v0 * of_variance
    )
    return result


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
