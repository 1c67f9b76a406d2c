"""How several assets become the one price that a contract is written on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.paths import Loadings, Path
from mlmc_dist.noise.arithmetic import elementwise, weighted_sum
from mlmc_dist.noise.brownian import Noise


class Underlying(Protocol):
    def observe(self, assets: Sequence[Path], dates: int) -> Doubles:
        """The price at T/dates, 2T/dates, …, T."""

    def follow(self, assets: Sequence[Path], noise: Noise) -> Path:
        """The whole path, for a contract that watches it between the dates too."""

    def of(self, prices: Doubles) -> float:
        """The price for one set of the assets' prices."""


@dataclass(frozen=True)
class Basket:
    weights: tuple[float, ...]

    def observe(self, assets: Sequence[Path], dates: int) -> Doubles:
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
            values,
            False,
            loadings,
            lambda: weighted_sum(tile, [(w, p.last_drift) for w, p in parts]),
        )

    def of(self, prices: Doubles) -> float:
        return float(np.dot(self.weights, prices))


@dataclass(frozen=True)
class Leader:
    """The highest asset (`sign` 1) or the lowest (−1); a single asset is its own leader.

    Over each step it moves with the coefficients of the asset that led at the start.
    """

    sign: float

    def observe(self, assets: Sequence[Path], dates: int) -> Doubles:
        tile = assets[0].tile
        return reduce(
            lambda a, b: elementwise(tile, _of_leader, a, b, self.sign, a, b),
            (asset.observe(dates) for asset in assets),
        )

    def follow(self, assets: Sequence[Path], noise: Noise) -> Path:
        return reduce(self._between, assets)

    def of(self, prices: Doubles) -> float:
        return self.sign * float(np.max(self.sign * prices))

    def _between(self, a: Path, b: Path) -> Path:
        def pick(dates: slice | int, of_a: Doubles, of_b: Doubles) -> Doubles:
            race = a.values[dates], b.values[dates], self.sign
            return elementwise(a.tile, _of_leader, *race, of_a, of_b)

        def loadings() -> Loadings:
            zero = a.tile.constant(0.0, a.steps)
            return {
                k: pick(slice(-1), a.loadings.get(k, zero), b.loadings.get(k, zero))
                for k in sorted({*a.loadings, *b.loadings})
            }

        values = pick(slice(None), a.values, b.values)
        return Path(a.tile, values, a.log, loadings, lambda: pick(-2, a.last_drift, b.last_drift))


@kernel
def _of_leader(
    a: Doubles, b: Doubles, sign: float, of_a: Doubles, of_b: Doubles, out: Doubles
) -> None:
    for i in range(out.size):
        lead, first, second = sign * (a[i] - b[i]), of_a[i], of_b[i]
        out[i] = first if lead >= 0.0 else second if lead < 0.0 else lead  # NaN stays NaN
