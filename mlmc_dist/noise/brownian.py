"""One Brownian motion for a tile: on the fine grid, on a coarser one, or as its antithetic path."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.poisson import Poisson
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.noise.tile import Tile

Recorded = TypeVar("Recorded")


@dataclass(frozen=True)
class Increments:
    """The noise that a model is handed: over each step of `grid`, ΔW = `unit` × `shocks`."""

    tile: Tile
    grid: TimeGrid
    correlation: Doubles
    shocks: Singles
    """By factor, step and path."""
    unit: Doubles
    """By step."""
    jumps: Doubles | None = field(default=None, kw_only=True)
    """For a single step, in place of a Poisson process: by asset, the number of jumps, and a
    standard normal for the sum of their sizes."""

    def by_step(self, *columns: Doubles | float) -> Doubles:
        """Coefficients for each step of the grid, as a table with a row for each row of shocks."""
        table = np.empty((self.grid.steps, len(columns)))
        for k, column in enumerate(columns):
            table[:, k] = column
        return table

    def poisson(self, index: int, intensity: float) -> Poisson:
        """The tile's Poisson process of that number, which is the same on every grid."""
        return Poisson(self.tile, index, intensity * self.grid.end)


class Noise:
    """The Brownian motion of every path in a tile, on the finest grid of a term."""

    def __init__(
        self, tile: Tile, grid: TimeGrid, correlation: Doubles, rotation: Rotation | None = None
    ) -> None:
        self.tile = tile
        self.grid = grid
        self.correlation = correlation
        self._rotation = rotation
        self._sums: dict[int, Singles] = {}
        self._starts: dict[int, Singles] = {}
        self._recorded: dict[Hashable, Any] = {}

    @functools.cached_property
    def shocks(self) -> Singles:
        """Correlated standard normals, by factor and fine step."""
        factors = len(self.correlation)
        independent = self.tile.increments(factors, self.grid)
        root = _square_root(self.correlation.tobytes(), factors)
        if rotation := self._rotation:
            areas = self.areas if rotation.bridged else None
            rotation.record(self.tile, self.grid, root, independent, areas)
        if np.count_nonzero(self.correlation) == factors:
            return independent
        mixed = self.tile.singles(factors, self.grid.steps)
        self.tile.do(_mix, root, independent.reshape(factors, -1), mixed.reshape(factors, -1))
        return mixed

    @functools.cached_property
    def precision(self) -> Doubles:
        """The inverse of the correlation matrix."""
        return np.linalg.inv(self.correlation).astype(np.float64)

    @functools.cached_property
    def areas(self) -> Singles:
        """A standard normal for each fine step, for the area under its Brownian bridge."""
        return self.tile.normals(self.grid.steps)

    @functools.cached_property
    def depths(self) -> Singles:
        """A standard exponential for each fine step, for the extremum of its Brownian bridge."""
        return self.tile.exponentials(self.grid.steps)

    def start(self, dimension: int) -> Singles:
        """Standard normals for a random initial value, the same on every grid."""
        if dimension not in self._starts:
            self._starts[dimension] = self.tile.normals(dimension)
        return self._starts[dimension]

    def once(self, key: Hashable, record: Callable[[], Recorded]) -> Recorded:
        """What all the paths on this noise share, whatever their grid."""
        if key not in self._recorded:
            self._recorded[key] = record()
        return cast(Recorded, self._recorded[key])

    def leaps(self, shares: Doubles) -> Increments:
        """From knot to knot, for a model that needs nothing between them. They have nothing to do
        with `shocks`: the first factors are independent, with these deviations, and the rest 0."""
        knots, count = TimeGrid(self.grid.knots), len(shares)

        def draw() -> Singles:
            turn = self._rotation and self._rotation._replace(
                weights=self._rotation.weights[:count]
            )
            own = Noise(self.tile, knots, np.eye(count), turn).shocks.reshape(count, -1)
            shocks = self.tile.singles(len(self.correlation), knots.steps)
            weights = (np.eye(len(shocks), count) * shares).astype(np.float32)
            self.tile.do(_mix, weights, own, shocks.reshape(len(shocks), -1))
            return shocks

        return Increments(self.tile, knots, self.correlation, self.once("leaps", draw), knots.roots)

    def increments(self, grid: TimeGrid) -> Increments:
        """On this grid, or on that of a coarser level."""
        shocks, group = self.shocks, self.grid.steps // grid.steps
        if group > 1:
            if grid.steps not in self._sums:
                sums = self._sums[grid.steps] = self.tile.singles(len(shocks), grid.steps)
                self.tile.do(_add_rows, _rows(shocks), _rows(sums))
            shocks = self._sums[grid.steps]
        return Increments(self.tile, grid, self.correlation, shocks, self.grid.roots[::group])


class Antithetic(Noise):
    """The antithetic path of Giles and Szpruch (2014): each coarse step's fine steps reversed.

    It has the same law and the same coarse increments, and Lévy areas of the opposite sign.
    """

    def __init__(self, original: Noise, coarse: TimeGrid) -> None:
        super().__init__(original.tile, original.grid, original.correlation)
        self._original = original
        self._group = original.grid.steps // coarse.steps
        self._sums[coarse.steps] = original.increments(coarse).shocks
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
        backwards = self.tile.singles(*draws.shape[:-1])
        self.tile.do(_reverse_rows, _rows(draws), self._group, _rows(backwards))
        return backwards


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
def _reverse_rows(rows: Singles, group: int, backwards: Singles) -> None:
    for start in range(0, len(rows), group):
        for j in range(group):
            row, out = rows[start + j], backwards[start + group - 1 - j]
            for i in range(out.size):
                out[i] = row[i]
