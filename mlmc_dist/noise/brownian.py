"""The random numbers that drive a tile's paths, and other views of the same Brownian motion."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar, cast

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.poisson import Poisson
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.noise.tile import Tile

Recorded = TypeVar("Recorded")

Variates = Literal["shocks", "areas", "depths"]
"""What a `Noise` has for each step."""

Events = Callable[[int, float, float], Poisson]
"""A Poisson process from its number, its intensity and its last time."""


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
    events: Events | None = field(default=None, kw_only=True)

    def by_step(self, *columns: Doubles | float) -> Doubles:
        """Coefficients for each step of the grid, as a table with a row for each row of shocks."""
        table = np.empty((self.grid.steps, len(columns)))
        for k, column in enumerate(columns):
            table[:, k] = column
        return table

    def poisson(self, index: int, intensity: float) -> Poisson:
        """The tile's Poisson process of that number, which is the same on every grid."""
        if self.events:
            return self.events(index, intensity, self.grid.end)
        return Poisson(self.tile, index, intensity * self.grid.end)


@dataclass(frozen=True, eq=False)
class Noise:
    """The Brownian motion of every path in a tile, on the finest grid of a term.

    Nothing is recorded until it is asked for, and then only once. It is drawn afresh, unless
    `source`, `events` or `starts` takes it from other noise.
    """

    tile: Tile
    grid: TimeGrid
    correlation: Doubles
    rotation: Rotation | None = None
    source: Callable[[Variates], Singles] | None = None
    events: Events | None = None
    starts: Callable[[int], Singles] | None = None
    recorded: dict[Hashable, Any] = field(default_factory=dict)
    sums: dict[int, Singles] = field(default_factory=dict)
    """The shocks of coarser grids, by their number of steps."""

    @property
    def shocks(self) -> Singles:
        """Correlated standard normals, by factor and fine step."""
        return self.variates("shocks")

    @property
    def areas(self) -> Singles:
        """A standard normal for each fine step, for the area under its Brownian bridge."""
        return self.variates("areas")

    @property
    def depths(self) -> Singles:
        """A standard exponential for each fine step, for the extremum of its Brownian bridge."""
        return self.variates("depths")

    @functools.cached_property
    def precision(self) -> Doubles:
        """The inverse of the correlation matrix."""
        return np.linalg.inv(self.correlation).astype(np.float64)

    def variates(self, name: Variates) -> Singles:
        return self.once(name, lambda: (self.source or self.draw)(name))

    def start(self, dimension: int) -> Singles:
        """Standard normals for a random initial value, the same on every grid."""
        draw = self.starts or self.tile.normals
        return self.once(("start", dimension), lambda: draw(dimension))

    def once(self, key: Hashable, record: Callable[[], Recorded]) -> Recorded:
        """What all the paths on this noise share, whatever their grid."""
        if key not in self.recorded:
            self.recorded[key] = record()
        return cast(Recorded, self.recorded[key])

    def draw(self, name: Variates) -> Singles:
        """Record fresh ones."""
        if name == "areas":
            return self.tile.normals(self.grid.steps)
        if name == "depths":
            return self.tile.exponentials(self.grid.steps)
        factors = len(self.correlation)
        independent = self.tile.increments(factors, self.grid)
        root = _square_root(self.correlation.tobytes(), factors)
        if rotation := self.rotation:
            areas = self.areas if rotation.bridged else None
            rotation.record(self.tile, self.grid, root, independent, areas)
        if np.count_nonzero(self.correlation) == factors:
            return independent
        mixed = self.tile.singles(factors, self.grid.steps)
        self.tile.do(_mix, root, independent.reshape(factors, -1), mixed.reshape(factors, -1))
        return mixed

    def leaps(self, shares: Doubles) -> Increments:
        """From knot to knot, for a model that needs nothing between them. They have nothing to do
        with `shocks`: the first factors are independent, with these deviations, and the rest 0."""
        knots, count = TimeGrid(self.grid.knots), len(shares)

        def draw() -> Singles:
            turn = self.rotation and self.rotation._replace(weights=self.rotation.weights[:count])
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
            if grid.steps not in self.sums:
                sums = self.sums[grid.steps] = self.tile.singles(len(shocks), grid.steps)
                self.tile.do(_add_rows, _rows(shocks), _rows(sums))
            shocks = self.sums[grid.steps]
        unit = self.grid.roots[::group]
        return Increments(self.tile, grid, self.correlation, shocks, unit, events=self.events)

    def antithetic(self, coarse: TimeGrid) -> "Noise":
        """The twin of Giles and Szpruch (2014): each coarse step's fine steps reversed.

        It has the same law and the same coarse increments, and Lévy areas of the opposite sign.
        """

        def reverse(name: Variates) -> Singles:
            own, group = self.variates(name), self.grid.steps // coarse.steps
            backwards = self.tile.singles(*own.shape[:-1])
            self.tile.do(_reverse_rows, _rows(own), group, _rows(backwards))
            return backwards

        twin = self._view(self.grid, reverse)
        twin.sums[coarse.steps] = self.increments(coarse).shocks
        return twin

    def coarsened(self, grid: TimeGrid) -> "Noise":
        """On some of its times, as if the rest were not there; or on all of them, a little moved.

        It borrows the first areas and depths, and has jumps of its own.
        """
        moved = Noise(self.tile, grid, self.correlation, source=self.variates)
        if grid.steps == self.grid.steps:
            return replace(moved, recorded=self.recorded)

        def pool(name: Variates) -> Singles:
            if name != "shocks":
                return self.variates(name)[: grid.steps]
            ends = self.grid.rows(grid.times[1:])
            weights = np.sqrt(self.grid.shares / np.repeat(grid.shares, np.diff(ends, prepend=0)))
            pooled = self.tile.singles(len(self.correlation), grid.steps)
            self.tile.do(_pool, self.shocks, ends, weights.astype(np.float32), pooled)
            return pooled

        return replace(moved, source=pool)

    def truncated(self, grid: TimeGrid) -> "Noise":
        """On its first steps."""

        def cut(name: Variates) -> Singles:
            if (first := self.variates(name)[..., : grid.steps, :]).flags.c_contiguous:
                return first
            copied = self.tile.singles(*first.shape[:-1])
            for factor, target in zip(first, copied, strict=True):
                self.tile.copy(factor, target)
            return copied

        return self._view(grid, cut)

    def _view(self, grid: TimeGrid, source: Callable[[Variates], Singles]) -> "Noise":
        """With the same jumps and the same random start."""
        return Noise(self.tile, grid, self.correlation, None, source, self.events, self.start)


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
def _pool(fine: Singles, ends: Indices, weights: Singles, coarse: Singles) -> None:
    for factor in range(len(fine)):
        for k in range(len(ends)):
            out, start = coarse[factor, k], ends[k - 1] if k else 0
            for i in range(out.size):
                out[i] = 0
            for j in range(start, ends[k]):
                weight, row = weights[j], fine[factor, j]
                for i in range(out.size):
                    out[i] += weight * row[i]


@kernel
def _reverse_rows(rows: Singles, group: int, backwards: Singles) -> None:
    for start in range(0, len(rows), group):
        for j in range(group):
            row, out = rows[start + j], backwards[start + group - 1 - j]
            for i in range(out.size):
                out[i] = row[i]
