"""One Brownian motion for a tile, seen from the fine grid, a coarser one, or in a mirror."""

import functools
import math

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.noise.heading import Heading, turn
from mlmc_dist.noise.tile import Tile


class Noise:
    """The Brownian motion of every path in a tile, on `steps` fine steps up to `maturity`."""

    def __init__(
        self,
        tile: Tile,
        maturity: float,
        steps: int,
        correlation: Doubles,
        heading: Heading | None = None,
    ) -> None:
        self.tile = tile
        self.maturity = maturity
        self.steps = steps
        self.step = maturity / steps
        self.root_step = math.sqrt(self.step)
        self.correlation = correlation
        self._heading = heading
        self._sums: dict[int, Singles] = {}
        self._starts: dict[int, Singles] = {}

    @functools.cached_property
    def shocks(self) -> Singles:
        """Correlated standard normals, by factor and fine step."""
        factors = len(self.correlation)
        independent = self.tile.increments(factors, self.steps)
        root = _square_root(self.correlation.tobytes(), factors)
        if heading := self._heading:
            turn(self.tile, heading, root, independent, self.areas if heading.bridged else None)
        if np.count_nonzero(self.correlation) == factors:
            return independent
        mixed = self.tile.singles(factors, self.steps)
        self.tile.do(_mix, root, independent.reshape(factors, -1), mixed.reshape(factors, -1))
        return mixed

    @functools.cached_property
    def areas(self) -> Singles:
        """A standard normal for each fine step, for the area under its Brownian bridge."""
        return self.tile.normals(self.steps)

    @functools.cached_property
    def depths(self) -> Singles:
        """A standard exponential for each fine step, for the extremum of its Brownian bridge."""
        return self.tile.exponentials(self.steps)

    def start(self, dimension: int) -> Singles:
        """Standard normals for a random initial value, the same on every grid."""
        if dimension not in self._starts:
            self._starts[dimension] = self.tile.normals(dimension)
        return self._starts[dimension]

    def increments(self, steps: int) -> Singles:
        """ΔW / `root_step`, by factor and step, on a grid whose steps divide the fine ones."""
        if steps == self.steps:
            return self.shocks
        if steps not in self._sums:
            sums = self._sums[steps] = self.tile.singles(len(self.shocks), steps)
            self.tile.do(_add_rows, _rows(self.shocks), _rows(sums))
        return self._sums[steps]


class Mirror(Noise):
    """The antithetic twin of Giles and Szpruch (2014): each coarse step's fine steps reversed.

    It has the same law and the same coarse increments, and Lévy areas of the opposite sign.
    """

    def __init__(self, original: Noise, coarse_steps: int) -> None:
        super().__init__(original.tile, original.maturity, original.steps, original.correlation)
        self._original = original
        self._group = original.steps // coarse_steps
        self._sums[coarse_steps] = original.increments(coarse_steps)
        self._starts = original._starts

    @functools.cached_property
    def shocks(self) -> Singles:
        return self._reversed(self._original.shocks)

    @functools.cached_property
    def areas(self) -> Singles:
        return self._reversed(self._original.areas)

    @functools.cached_property
    def depths(self) -> Singles:
        return self._reversed(self._original.depths)

    def _reversed(self, draws: Singles) -> Singles:
        mirrored = self.tile.singles(*draws.shape[:-1])
        self.tile.do(_reverse_rows, _rows(draws), self._group, _rows(mirrored))
        return mirrored


def _rows(array: Singles) -> Singles:
    return array.reshape(-1, array.shape[-1])


@functools.lru_cache(maxsize=64)
def _square_root(matrix: bytes, size: int) -> Singles:
    """The symmetric root, which unlike Cholesky's exists for correlations of exactly ±1."""
    values, vectors = np.linalg.eigh(np.frombuffer(matrix).reshape(size, size))
    root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T
    return np.where(abs(root) > 1e-12, root, 0).astype(np.float32)


@kernel
def _mix(weights: Singles, sources: Singles, mixed: Singles) -> None:
    for j in range(len(mixed)):
        out = mixed[j]
        for i in range(out.size):
            out[i] = 0
        for k in range(len(sources)):
            weight, source = weights[j, k], sources[k]
            if weight != 0:
                for i in range(out.size):
                    out[i] += weight * source[i]


@kernel
def _add_rows(fine: Singles, sums: Singles) -> None:
    group = len(fine) // len(sums)
    for k in range(len(sums)):
        out, first, second = sums[k], fine[k * group], fine[k * group + 1]
        for i in range(out.size):
            out[i] = first[i] + second[i]
        for j in range(2, group):
            row = fine[k * group + j]
            for i in range(out.size):
                out[i] += row[i]


@kernel
def _reverse_rows(rows: Singles, group: int, mirrored: Singles) -> None:
    for start in range(0, len(rows), group):
        for j in range(group):
            row, out = rows[start + j], mirrored[start + group - 1 - j]
            for i in range(out.size):
                out[i] = row[i]
