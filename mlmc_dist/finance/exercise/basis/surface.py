"""The basis for one asset with a random variance: splines in its price times splines in that.

Nine of the products are alive at any state, however many there are. So unlike polynomials in the
variance, more of them cost no more to evaluate, and an error in one place stays there.
"""

from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import log
from mlmc_dist.finance.exercise.basis.splines import Basis, Cells
from mlmc_dist.finance.exercise.chain import VarianceRange
from mlmc_dist.finance.exercise.loops import LoopTile


class Surface(NamedTuple):
    """The basis at each path's state."""

    price_cells: Cells
    price_splines: Doubles
    variance_cells: Cells
    variance_splines: Doubles

    @classmethod
    def at(
        cls, tile: LoopTile, in_price: Basis, variance: Doubles, limits: VarianceRange, cells: int
    ) -> "Surface":
        """The variance's cells are of equal width in ln(v + floor)."""
        found, splines = np.empty(tile.width, np.uint32), tile.doubles(3)
        tile.do(_even_splines, variance, *limits, cells, found, splines)
        return cls(in_price.cells, in_price.splines, found, splines)

    def combine(self, tile: LoopTile, coefficients: Doubles) -> Doubles:
        value = tile.doubles()
        tile.do(_combine, *self, coefficients, value)
        return value

    def observe(self, tile: LoopTile, target: Doubles, band: Doubles, right: Doubles) -> None:
        tile.do(_observe, *self, target, band, right)


@kernel
def _even_splines(
    variance: Doubles,
    floor: float,
    middle: float,
    radius: float,
    count: int,
    cells: Cells,
    out: Doubles,
) -> None:
    falling, level, rising = out[0], out[1], out[2]
    low, per_cell, last = middle - radius, count / (2 * radius), count - 1.0
    for i in range(cells.size):
        level[i] = (log(variance[i] + floor) - low) * per_cell
    for i in range(cells.size):
        place = level[i]
        cells[i] = np.int32(last if place > last else place if place > 0.0 else 0.0)
    for i in range(cells.size):
        x = level[i] - cells[i]
        inside = 0.0 if x < 0.0 else 1.0 if x > 1.0 else x
        down, up = (1 - inside) * (1 + inside - 2 * x) / 2, inside * (2 * x - inside) / 2
        falling[i], level[i], rising[i] = down, 1 - down - up, up


@kernel
def _combine(
    rows: Cells,
    down: Doubles,
    columns: Cells,
    across: Doubles,
    coefficients: Doubles,
    value: Doubles,
) -> None:
    flat, stride = coefficients.reshape(-1), np.uint64(coefficients.shape[1])
    for i in range(value.size):
        at, total = rows[i] * stride + columns[i], 0.0
        a, b, c = across[0, i], across[1, i], across[2, i]
        for s in range(3):
            row = a * flat[at] + b * flat[at + np.uint64(1)] + c * flat[at + np.uint64(2)]
            total += down[s, i] * row
            at += stride
        value[i] = total


@kernel
def _observe(
    rows: Cells,
    down: Doubles,
    columns: Cells,
    across: Doubles,
    target: Doubles,
    band: Doubles,
    right: Doubles,
) -> None:
    stride = band.shape[1] // 3
    for i in range(target.size):
        start = np.int64(rows[i]) * stride + columns[i]
        p, q = (down[0, i], down[1, i], down[2, i]), (across[0, i], across[1, i], across[2, i])
        for s in range(3):
            for f in range(3):
                weight, at = p[s] * q[f], np.uint64(start + s * stride + f)
                right[at] += weight * target[i]
                for t in range(s, 3):
                    for g in range(f if t == s else 0, 3):
                        band[at, np.uint64((t - s) * stride + g - f)] += weight * p[t] * q[g]
