"""Extrema and areas of bridges that depend on each other as those of correlated prices do.

One draw a step gives any one trade its exact law. But it would make every asset peak together, and
a scenario's value is not linear in its trades.

A bridge's area is normal, and has the prices' correlation ρ. The normal score of its maximum is
nearly a × that area's + √(1 − a²) × a part that is even in the bridge, whose correlation is ρ².
Its minimum has −a. Each extremum keeps its exact law, whatever a is.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import log, normal_cdf
from mlmc_dist.finance.paths.path import Loadings, Path, local_volatility
from mlmc_dist.noise.arithmetic import product
from mlmc_dist.noise.brownian import Noise

_WITH_AREA = math.sqrt(1 / 12 / (1 / 2 - math.pi / 8))
"""a. The area's variance is 1/12, and so is its covariance with the maximum (by Stein's lemma)."""


@dataclass(frozen=True)
class JointBridges:
    """Each method gives a row for each step of the noise's grid."""

    normals: Callable[[str, Doubles], Singles]
    """Those of that name, with that correlation, by factor and fine step."""
    _alone: dict[Hashable, Singles] = field(default_factory=dict)

    def areas(self, path: Path, noise: Noise) -> Singles:
        return self._along("areas", path.loadings, noise, noise.correlation)

    def depths(self, path: Path, noise: Noise, sign: float) -> Singles:
        """For the maximum (`sign` 1), or the minimum."""
        tile, loadings, key = noise.tile, path.loadings, (*path.loadings, sign, noise.grid.steps)
        if len(loadings) > 1:
            loadings = {k: product(tile, b, b) for k, b in loadings.items()}
        elif key in self._alone:
            return self._alone[key]
        odd, even = (
            self.areas(path, noise),
            self._along("even", loadings, noise, noise.correlation**2),
        )
        self._alone[key] = out = tile.singles(len(odd))
        tile.do(_depths, odd.reshape(-1), even.reshape(-1), sign * _WITH_AREA, out.reshape(-1))
        return out

    def nearer_depths(self, path: Path, noise: Noise, middle: float) -> Singles:
        """For the maximum where a step starts above the middle, and else for the minimum."""
        out, sides = noise.tile.singles(noise.grid.steps), (1.0, -1.0)
        upper, lower = (self.depths(path, noise, sign) for sign in sides)
        noise.tile.do(_choose, path.values, middle, upper, lower, out)
        return out

    def _along(self, name: str, weights: Loadings, noise: Noise, correlation: Doubles) -> Singles:
        """The standard normals in the direction of these weights."""
        tile, normals = noise.tile, self.normals(name, correlation)[:, : noise.grid.steps]
        if len(weights) == 1:
            return np.asarray(normals[next(iter(weights))])
        out, norms = tile.singles(noise.grid.steps), local_volatility(tile, weights, correlation)
        for count, (k, weight) in enumerate(weights.items()):
            tile.do(_add_share, normals[k], weight, norms, count == 0, out)
        return out


@kernel
def _add_share(z: Singles, weights: Doubles, norms: Doubles, afresh: bool, total: Singles) -> None:
    group = len(total) // len(weights)
    for k in range(len(total)):
        row, weight, norm, out = z[k], weights[k // group], norms[k // group], total[k]
        for i in range(out.size):
            share = weight[i] / norm[i] if norm[i] > 0 else 0.0
            out[i] = (0.0 if afresh else out[i]) + share * row[i]


@kernel
def _depths(odd: Singles, even: Singles, weight: float, out: Singles) -> None:
    rest = math.sqrt(1 - weight * weight)
    for i in range(out.size):
        out[i] = -log(normal_cdf(-weight * odd[i] - rest * even[i]) + 1e-300)


@kernel
def _choose(values: Doubles, middle: float, upper: Singles, lower: Singles, out: Singles) -> None:
    group = len(out) // (len(values) - 1)
    for k in range(len(out)):
        x, above, below, row = values[k // group], upper[k], lower[k], out[k]
        for i in range(row.size):
            row[i] = above[i] if x[i] > middle else below[i]
