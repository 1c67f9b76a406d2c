"""Element-by-element steps on a tile's arrays. Each records a kernel and returns its output."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import Kernel, kernel
from mlmc_dist.core.elementary import exp, log
from mlmc_dist.noise.tile import Tile


def elementwise(tile: Tile, step: Kernel[...], *arguments: Any) -> Doubles:
    """Record `step(*arguments, out)` on flattened arrays, shaped like the first."""
    out = tile.doubles(*arguments[0].shape[:-1])
    flat = (x.reshape(-1) if hasattr(x, "shape") and x.ndim else x for x in arguments)
    tile.do(step, *flat, out.reshape(-1))
    return out


def affine(tile: Tile, x: Doubles, factor: float, offset: float = 0.0) -> Doubles:
    return elementwise(tile, _affine, x, float(factor), float(offset))


def weighted_sum(tile: Tile, terms: Iterable[tuple[float, Doubles]]) -> Doubles:
    (weight, total), *rest = terms
    if not rest:
        return affine(tile, total, weight)
    for other_weight, other in rest:
        total = elementwise(tile, _combine, total, float(weight), other, float(other_weight))
        weight = 1.0
    return total


def scale_rows(tile: Tile, x: Doubles, factors: Doubles | float) -> Doubles:
    """Each row times its factor, or all times one."""
    if not isinstance(factors, np.ndarray):
        return affine(tile, x, factors)
    scaled = tile.doubles(len(x))
    tile.do(_scale_rows, x, factors, scaled)
    return scaled


def take_rows(tile: Tile, x: Doubles, rows: Indices) -> Doubles:
    """x[rows], for rows that do not fall."""
    if rows[-1] - rows[0] == len(rows) - 1 and (len(rows) < 3 or np.diff(rows).all()):
        return x[rows[0] : rows[-1] + 1]
    taken = tile.doubles(len(rows))
    tile.do(_take_rows, x, rows, taken)
    return taken


def sum_rows(tile: Tile, weights: Doubles, x: Doubles) -> Doubles:
    """Σ weights[k] x[k]."""
    total = tile.doubles()
    tile.do(_sum_rows, np.ascontiguousarray(weights, np.float64), x, total)
    return total


def product(tile: Tile, x: Doubles, y: Doubles) -> Doubles:
    return elementwise(tile, _product, x, y)


def exponential(tile: Tile, x: Doubles) -> Doubles:
    return elementwise(tile, _exponential, x)


def logarithm(tile: Tile, x: Doubles) -> Doubles:
    """ln x, where a value that a scheme has pushed to zero or below counts as tiny."""
    return elementwise(tile, _logarithm, x)


@kernel
def _affine(x: Doubles, factor: float, offset: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = factor * x[i] + offset


@kernel
def _combine(x: Doubles, a: float, y: Doubles, b: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


@kernel
def _scale_rows(x: Doubles, factors: Doubles, scaled: Doubles) -> None:
    for k in range(len(x)):
        row, factor, out = x[k], factors[k], scaled[k]
        for i in range(out.size):
            out[i] = factor * row[i]


@kernel
def _take_rows(x: Doubles, rows: Indices, taken: Doubles) -> None:
    for k in range(len(rows)):
        row, out = x[rows[k]], taken[k]
        for i in range(out.size):
            out[i] = row[i]


@kernel
def _sum_rows(weights: Doubles, x: Doubles, total: Doubles) -> None:
    weight, row = weights[0], x[0]
    for i in range(total.size):
        total[i] = weight * row[i]
    for k in range(1, len(x)):
        weight, row = weights[k], x[k]
        for i in range(total.size):
            total[i] += weight * row[i]


@kernel
def _product(x: Doubles, y: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = x[i] * y[i]


@kernel
def _exponential(x: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = exp(x[i])


@kernel
def _logarithm(x: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = log(1e-300 if x[i] < 1e-300 else x[i])
