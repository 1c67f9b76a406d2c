"""A path's maximum (`sign` 1) or minimum (−1), as a value of its X."""

import math

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.finance.paths.bridge import SHIFT, adapted_bridge
from mlmc_dist.finance.paths.joint import JointBridges
from mlmc_dist.finance.paths.past import by_event
from mlmc_dist.finance.paths.path import Path, local_volatility
from mlmc_dist.noise.brownian import Noise


def on_dates(path: Path, dates: Doubles, sign: float) -> Doubles:
    extremum = path.tile.doubles()
    path.tile.do(_extremum, path.values, path.grid.rows(dates), sign, extremum)
    return extremum


def on_grid(path: Path, noise: Noise, sign: float, *, shifted: bool) -> Doubles:
    """At the path's own times, and moved out by 0.5826 b √h if `shifted`."""
    tile, extremum = noise.tile, noise.tile.doubles()
    if shifted:
        volatility = local_volatility(tile, path.loadings, noise.correlation)
        tile.do(_shifted_extremum, path.values, volatility, SHIFT * path.grid.roots, sign, extremum)
    else:
        tile.do(_extremum, path.values, np.arange(path.steps + 1), sign, extremum)
    return extremum


def by_bridges(
    path: Path, noise: Noise, sign: float, joint: JointBridges | None, *, shares_past: bool
) -> Doubles:
    """Drawn within each fine step. Paths that share a past draw alike around its jumps."""
    tile, extremum = noise.tile, noise.tile.doubles()
    whole, pieces = adapted_bridge(path, noise)
    depths = joint.depths(path, noise, sign) if joint else noise.depths
    tile.do(_bridge_extremum, *whole, depths, noise.grid.lengths, sign, extremum)
    if path.parts and pieces:
        depths = path.parts.jumps.depths()
        depths = by_event(tile, pieces, depths) if shares_past else depths
        tile.do(_extremum_of_pieces, *pieces, depths, sign, extremum)
    return extremum


@kernel
def _extremum(values: Doubles, rows: Indices, sign: float, out: Doubles) -> None:
    last = values[rows[-1]]  # a NaN anywhere in a path reaches its last date, and stays in `out`
    for i in range(out.size):
        out[i] = last[i]
    for k in range(len(rows) - 1):
        row = values[rows[k]]
        for i in range(out.size):
            out[i] = row[i] if sign * row[i] > sign * out[i] else out[i]


@kernel
def _shifted_extremum(
    values: Doubles, volatility: Doubles, shifts: Doubles, sign: float, out: Doubles
) -> None:
    for k in range(len(values) - 1, -1, -1):
        step, first = min(k, len(shifts) - 1), k == len(shifts)
        row, b, shift = values[k], volatility[step], shifts[step]
        for i in range(out.size):
            reach = row[i] + sign * shift * abs(b[i])
            out[i] = reach if first | (sign * reach > sign * out[i]) else out[i]


@inline
def _peak(start: float, end: float, variance: float, depth: float, sign: float) -> float:
    """A step's extremum is ½ (X + X′ ± √((X′ − X)² − 2 b² h ln U)) (Giles 2008, eq. 6)."""
    gap = end - start
    return 0.5 * (sign * (start + end) + math.sqrt(positive_part(gap * gap + 2 * variance * depth)))


@kernel
def _bridge_extremum(
    values: Doubles,
    volatility: Doubles,
    depths: Singles,
    lengths: Doubles,
    sign: float,
    out: Doubles,
) -> None:
    group, last = len(depths) // len(volatility), values[-1]
    for i in range(out.size):
        out[i] = sign * last[i]
    for k in range(len(depths)):
        before, after, b, depth = values[k], values[k + 1], volatility[k // group], depths[k]
        step = lengths[k]
        for i in range(out.size):
            peak = _peak(before[i], after[i], step * b[i] * b[i], depth[i], sign)
            out[i] = peak if peak > out[i] else out[i]
    for i in range(out.size):
        out[i] *= sign


@kernel
def _extremum_of_pieces(
    found: Indices,
    owners: Indices,
    steps: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
    depths: Singles,
    sign: float,
    out: Doubles,
) -> None:
    for n in range(found[0]):
        peak, so_far = _peak(starts[n], ends[n], variances[n], depths[n], sign), out[owners[n]]
        out[owners[n]] = sign * peak if peak > sign * so_far else so_far
