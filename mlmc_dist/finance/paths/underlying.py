"""How several assets become the one price that a contract is written on."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.paths.path import Loadings, Path
from mlmc_dist.noise.arithmetic import elementwise, weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile


class Underlying(Protocol):
    def observe(self, assets: Sequence[Path], dates: ArrayLike | None = None) -> Doubles:
        """The price by date and path; without dates, at the end alone."""

    def follow(self, assets: Sequence[Path], noise: Noise) -> Path:
        """The whole path, for a contract that watches it between the dates too."""

    def of(self, prices: Doubles) -> float:
        """The price for one set of the assets' prices."""


@dataclass(frozen=True)
class Basket:
    weights: tuple[float, ...]

    def observe(self, assets: Sequence[Path], dates: ArrayLike | None = None) -> Doubles:
        seen = (asset.observe(dates) for asset in assets)
        return weighted_sum(assets[0].tile, zip(self.weights, seen, strict=True))

    def follow(self, assets: Sequence[Path], noise: Noise) -> Path:
        tile = noise.tile
        prices = (asset.as_prices(noise.correlation) for asset in assets)
        parts = list(zip(self.weights, prices, strict=True))

        def loadings() -> Loadings:
            factors = sorted({k for _, part in parts for k in part.loadings})
            return {
                k: weighted_sum(tile, [(w, p.loadings[k]) for w, p in parts if k in p.loadings])
                for k in factors
            }

        values = weighted_sum(tile, [(w, p.values) for w, p in parts])
        return Path(
            tile,
            assets[0].grid,
            values,
            False,
            loadings,
            lambda: weighted_sum(tile, [(w, p.last_drift) for w, p in parts]),
        )

    def of(self, prices: Doubles) -> float:
        return float(np.dot(self.weights, prices))


@dataclass(frozen=True)
class BestOf:
    """The highest asset (`sign` 1), or the lowest (−1): a worst-of. One asset is its own best.

    Over each step it moves with the coefficients of the asset that led at the start.
    """

    sign: float

    def observe(self, assets: Sequence[Path], dates: ArrayLike | None = None) -> Doubles:
        seen = (asset.observe(dates) for asset in assets)
        return functools.reduce(self._ahead(assets[0].tile), seen)

    def follow(self, assets: Sequence[Path], noise: Noise) -> Path:
        first, *rest = assets
        if not rest:
            return first
        tile = noise.tile
        best = list(accumulate((asset.values for asset in assets), self._ahead(tile)))

        @functools.cache
        def leaders() -> Doubles:
            """The leader's number at the start of each step."""
            number = tile.constant(0.0, first.steps)
            for k, (before, asset) in enumerate(zip(best, rest, strict=False), 1):
                race = before[:-1], asset.values[:-1], self.sign
                own = tile.constant(k, first.steps)
                number = elementwise(tile, _of_leader, *race, number, own)
            return number

        def loadings() -> Loadings:
            found, zero = dict[int, Doubles](), tile.constant(0.0, first.steps)
            for k, asset in enumerate(assets):
                for factor, own in asset.loadings.items():
                    others = found.get(factor, zero)
                    found[factor] = elementwise(tile, _if_leading, leaders(), k, own, others)
            return found

        def last_drift() -> Doubles:
            drift = first.last_drift
            for k, asset in enumerate(rest, 1):
                drift = elementwise(tile, _if_leading, leaders()[-1], k, asset.last_drift, drift)
            return drift

        return Path(tile, first.grid, best[-1], first.log, loadings, last_drift)

    def of(self, prices: Doubles) -> float:
        return self.sign * float(np.max(self.sign * prices))

    def _ahead(self, tile: Tile) -> Callable[[Doubles, Doubles], Doubles]:
        return lambda a, b: elementwise(tile, _of_leader, a, b, self.sign, a, b)


@kernel
def _if_leading(leaders: Doubles, asset: int, own: Doubles, others: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        first, second = own[i], others[i]
        out[i] = first if leaders[i] == asset else second


@kernel
def _of_leader(
    a: Doubles, b: Doubles, sign: float, of_a: Doubles, of_b: Doubles, out: Doubles
) -> None:
    for i in range(out.size):
        lead, first, second = sign * (a[i] - b[i]), of_a[i], of_b[i]
        out[i] = first if lead >= 0.0 else second if lead < 0.0 else lead  # NaN stays NaN
