"""The regression basis: quadratic B-splines in one price, each times a few other features.

Cell j lies between knots j + 1 and j + 2, and splines j to j + 2 are alive on it. Beyond the first
and last cells the splines go on as straight lines, as a call or a put does. Coefficients are by
spline and then feature.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.exercise.basis.banded import solve
from mlmc_dist.finance.exercise.loops import LoopTile

Cells = NDArray[np.uint32]

_RIDGE = 1e-9


class Functions(Protocol):
    """Some basis at each path's state. Coefficients are by the price's spline and then by row."""

    def combine(self, tile: LoopTile, coefficients: Doubles) -> Doubles: ...

    def observe(self, tile: LoopTile, target: Doubles, band: Doubles, right: Doubles) -> None:
        """Record that the paths are added to the normal equations."""


class Basis(NamedTuple):
    """The basis at each path's state."""

    cells: Cells
    splines: Doubles
    features: Doubles

    @classmethod
    def at(cls, tile: LoopTile, knots: Doubles, price: Doubles, features: Doubles) -> "Basis":
        basis = cls(np.empty(tile.width, np.uint32), tile.doubles(3), features)
        tile.do(_find_cells, knots, price, tile.singles(), basis.cells)
        tile.do(_splines, knots, price, basis.cells, np.empty((len(knots), 4)), basis.splines)
        return basis

    def combine(self, tile: LoopTile, coefficients: Doubles) -> Doubles:
        value = tile.doubles()
        tile.do(_combine, self.cells, self.splines, self.features, coefficients, value)
        return value

    def observe(self, tile: LoopTile, target: Doubles, band: Doubles, right: Doubles) -> None:
        tile.do(_observe, *self, target, np.empty(band.shape[1]), band, right)


class Regression:
    """Least squares, with a slight penalty on curvature that carries a fit over empty cells."""

    def __init__(self, tile: LoopTile, knots: Doubles, features: int, stiffness: float) -> None:
        """`stiffness` is the penalty's weight, in samples."""
        self._tile = tile
        self._shape = len(knots) - 1, features
        unknowns = (len(knots) - 1) * features
        self._band = tile.reset(np.empty((unknowns, 3 * features)))
        self._right = tile.reset(np.empty(unknowns))
        tile.do(_penalise, knots, features, stiffness, self._band)

    def observe(self, basis: Functions, target: Doubles) -> None:
        basis.observe(self._tile, target, self._band, self._right)

    def coefficients(self) -> Doubles:
        solution = np.empty(self._shape)
        self._tile.do(solve, self._band, self._right, solution.reshape(-1))
        return solution


@kernel
def _find_cells(knots: Doubles, price: Doubles, place: NDArray[np.float32], cells: Cells) -> None:
    """Counting vectorises, and a search does not. The splines are smooth across a knot, so single
    precision is enough to choose a side."""
    origin, unit = knots[len(knots) // 2], 1 / (knots[-1] - knots[0])
    for i in range(cells.size):
        place[i], cells[i] = (price[i] - origin) * unit, 0
    for j in range(2, len(knots) - 2):
        knot = np.float32((knots[j] - origin) * unit)
        for i in range(cells.size):
            cells[i] += np.uint32(place[i] >= knot)


@kernel
def _splines(knots: Doubles, price: Doubles, cells: Cells, shapes: Doubles, out: Doubles) -> None:
    for j in range(len(knots) - 3):
        length = knots[j + 2] - knots[j + 1]
        shapes[j, 0], shapes[j, 1] = knots[j + 1], 1 / length
        shapes[j, 2] = length / (knots[j + 2] - knots[j])
        shapes[j, 3] = length / (knots[j + 3] - knots[j + 1])
    falling, middle, rising, flat = out[0], out[1], out[2], shapes.reshape(-1)
    for i in range(cells.size):
        at = np.uint32(4 * cells[i])
        middle[i] = (price[i] - flat[at]) * flat[at + np.uint32(1)]
        falling[i], rising[i] = flat[at + np.uint32(2)], flat[at + np.uint32(3)]
    for i in range(cells.size):
        x = middle[i]
        inside = 0.0 if x < 0.0 else 1.0 if x > 1.0 else x
        down = falling[i] * (1 - inside) * (1 + inside - 2 * x)
        up = rising[i] * inside * (2 * x - inside)
        falling[i], middle[i], rising[i] = down, 1 - down - up, up


@kernel
def _combine(
    cells: Cells, splines: Doubles, features: Doubles, coefficients: Doubles, value: Doubles
) -> None:
    falling, middle, rising = splines[0], splines[1], splines[2]
    first, second, third = coefficients[:-2], coefficients[1:-1], coefficients[2:]
    for i in range(value.size):
        cell, a, b, c = cells[i], 0.0, 0.0, 0.0
        for f in range(len(features)):
            feature = features[f, i]
            a += first[cell, f] * feature
            b += second[cell, f] * feature
            c += third[cell, f] * feature
        value[i] = falling[i] * a + middle[i] * b + rising[i] * c


@kernel
def _observe(
    cells: Cells,
    splines: Doubles,
    features: Doubles,
    target: Doubles,
    x: Doubles,
    band: Doubles,
    right: Doubles,
) -> None:
    count = len(features)
    for i in range(target.size):
        for s in range(3):
            for f in range(count):
                x[s * count + f] = splines[s, i] * features[f, i]
        start = np.int64(cells[i]) * count
        for a in range(x.size):
            weight, rest, row = x[a], x[a:], band[start + a]
            right[start + a] += weight * target[i]
            for t in range(rest.size):
                row[t] += weight * rest[t]


@kernel
def _penalise(knots: Doubles, features: int, stiffness: float, band: Doubles) -> None:
    """Second differences over the splines' Greville points, which vanish for a straight line."""
    for j in range(len(knots) - 3):
        before, after = knots[j + 2] - knots[j], knots[j + 3] - knots[j + 1]
        weights = (after / (before + after), -1.0, before / (before + after))
        for a in range(3):
            for b in range(a, 3):
                for f in range(features):
                    entry = stiffness * weights[a] * weights[b]
                    band[(j + a) * features + f, (b - a) * features] += entry
    for i in range(len(band)):
        band[i, 0] += _RIDGE
