"""One correlated Brownian motion, of which each user sees a few factors on a grid of its own.

All the factors are drawn at a few times, the skeleton. Between those, a factor is drawn only where
somebody needs it, given all that was drawn before. So each value costs one normal, however many
other grids there are.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.brownian import Noise, Variates
from mlmc_dist.noise.generator import fill_normals
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.noise.tile import Tile

_TICKS = 2**46  # in the whole time; two grids that differ by rounding alone then mostly agree
_SKELETON_NUMBERS = 128  # as many as Sobol points serve in one array
_SETTLED = 1e-11  # of a variance: what rounding leaves when perfectly correlated factors fix it


class FactorGrid(NamedTuple):
    factors: tuple[int, ...]
    grid: TimeGrid

    @property
    def key(self) -> tuple[tuple[int, ...], bytes, int]:
        return self.factors, self.grid.knots.tobytes(), self.grid.split


def shared_noise(
    tile: Tile,
    correlation: Doubles,
    requests: Sequence[FactorGrid],
    rotation: Rotation | None = None,
) -> list[Noise]:
    """For each request. If they are all alike, it is a plain `Noise` with that rotation."""
    distinct = {request.key: request for request in requests}
    timed = [request for request in distinct.values() if request.grid.end]
    motion = functools.cache(lambda: _Motion(tile, correlation, timed))

    def noise(request: FactorGrid) -> Noise:
        own = correlation[np.ix_(request.factors, request.factors)]
        alone = Noise(tile, request.grid, own, rotation if len(distinct) == 1 else None)
        if len(timed) < 2 or not request.grid.end:
            return alone

        def source(name: Variates) -> Singles:
            return motion().shocks(request) if name == "shocks" else alone.draw(name)

        return Noise(tile, request.grid, own, source=source)

    noises = {key: noise(request) for key, request in distinct.items()}
    return [noises[request.key] for request in requests]


class _Motion:
    """W by row and path, with the whole time as its unit. A row is one factor at one tick."""

    def __init__(self, tile: Tile, correlation: Doubles, requests: Sequence[FactorGrid]) -> None:
        self.tile, self._end = tile, max(request.grid.end for request in requests)
        self._factors = np.unique(np.concatenate([request.factors for request in requests]))
        count, own = len(self._factors), correlation[np.ix_(self._factors, self._factors)]
        wanted = np.concatenate([self._codes(request).ravel() for request in requests])
        times = np.unique(wanted // count)
        steps = min(len(times) - 1, max(1, _SKELETON_NUMBERS // count))
        skeleton = times[np.arange(steps + 1) * (len(times) - 1) // steps]
        on_skeleton = skeleton[:, None] * count + np.arange(count)
        self._rows = np.union1d(wanted, on_skeleton)
        self._values = tile.constant(0.0, len(self._rows))
        ends, grid = np.searchsorted(self._rows, on_skeleton), TimeGrid(skeleton / _TICKS)
        tile.do(_walk, Noise(tile, grid, own).shocks, grid.roots, ends, self._values)
        if len(between := np.flatnonzero(~np.isin(self._rows, on_skeleton))):
            self._fill(between, skeleton, ends, own)

    def shocks(self, request: FactorGrid) -> Singles:
        codes = self._codes(request)
        lengths = np.diff(codes[0] // len(self._factors)).clip(min=1) / _TICKS
        out, rows = self.tile.singles(len(codes), len(lengths)), np.searchsorted(self._rows, codes)
        self.tile.do(_differences, self._values, rows, lengths**-0.5, out)
        return out

    def _codes(self, request: FactorGrid) -> Indices:
        """By factor and time. They sort by time first."""
        ticks = np.rint(request.grid.times * (_TICKS / self._end)).astype(np.int64)
        return ticks * len(self._factors) + np.searchsorted(self._factors, request.factors)[:, None]

    def _fill(self, rows: Indices, skeleton: Indices, ends: Indices, correlation: Doubles) -> None:
        """From s to e, W is its chord plus (e − t) B(u), for a Brownian motion B at the time
        u = 1/(e − t) − 1/(e − s). A Kalman filter draws B, one factor at a time."""
        ticks, factors = np.divmod(self._rows[rows], len(correlation))
        step = np.searchsorted(skeleton, ticks) - 1
        is_first = np.diff(step, prepend=-1) > 0
        before = np.where(is_first, skeleton[step], np.roll(ticks, 1))
        left, earlier = ((skeleton[step + 1] - x) / _TICKS for x in (ticks, before))
        passed = (ticks - before) / _TICKS / (left * earlier)
        places = np.column_stack(
            [rows, *(ends[step + k, factors] for k in (0, 1)), factors, is_first]
        )
        shares = np.column_stack([(ticks - skeleton[step]) / np.diff(skeleton)[step], left])
        gains = np.empty((len(rows), len(correlation)), np.float32)
        _filter(
            correlation, places, passed, np.empty((len(correlation) + 2, len(correlation))), gains
        )
        # These matter little, so Sobol points are saved for jumps and for bridges' extremes.
        size, known = len(rows) * self.tile.width, self.tile.doubles(len(correlation))
        normals = self.tile.pseudo_random(fill_normals, size)[:size].reshape(len(rows), -1)
        self.tile.do(_bridge, normals, gains, places, shares, known, self._values)


@kernel
def _walk(shocks: Singles, roots: Doubles, rows: Indices, values: Doubles) -> None:
    for k in range(len(roots)):
        for factor in range(len(shocks)):
            z, root = shocks[factor, k], roots[k]
            before, after = values[rows[k, factor]], values[rows[k + 1, factor]]
            for i in range(z.size):
                after[i] = before[i] + root * z[i]


@kernel
def _filter(
    correlation: Doubles, places: Indices, passed: Doubles, scratch: Doubles, gains: Singles
) -> None:
    """How far each normal moves the mean of every factor. `unknown` is their covariance."""
    count = len(correlation)
    unknown, gain, unseen = scratch[:count], scratch[count], scratch[count + 1]
    for k in range(len(places)):
        factor, kept = places[k, 3], 0.0 if places[k, 4] else 1.0
        for a in range(count):
            unseen[a] = (unseen[a] if kept else 0.0) + passed[k]
            for b in range(count):
                unknown[a, b] = (unknown[a, b] if kept else 0.0) + passed[k] * correlation[a, b]
        variance = unknown[factor, factor]
        unit = 1 / np.sqrt(variance) if variance > _SETTLED * unseen[factor] else 0.0
        for a in range(count):
            gains[k, a] = gain[a] = unit * unknown[factor, a]
        for a in range(count):
            for b in range(count):
                unknown[a, b] -= gain[a] * gain[b]
        for a in range(count):
            unknown[a, factor] = unknown[factor, a] = 0.0
        unseen[factor] = 0.0


@kernel
def _bridge(
    normals: Singles,
    gains: Singles,
    places: Indices,
    shares: Doubles,
    known: Doubles,
    values: Doubles,
) -> None:
    for k in range(len(places)):
        z = normals[k]
        if places[k, 4]:
            known[:] = 0.0
        for factor in range(len(known)):
            gain, mean = gains[k, factor], known[factor]
            if gain != 0:
                for i in range(z.size):
                    mean[i] += gain * z[i]
        out, start, end = values[places[k, 0]], values[places[k, 1]], values[places[k, 2]]
        mean, share, left = known[places[k, 3]], shares[k, 0], shares[k, 1]
        for i in range(z.size):
            out[i] = start[i] + share * (end[i] - start[i]) + left * mean[i]


@kernel
def _differences(values: Doubles, rows: Indices, scales: Doubles, out: Singles) -> None:
    for factor in range(len(rows)):
        for k in range(len(scales)):
            before, after = values[rows[factor, k]], values[rows[factor, k + 1]]
            z, scale = out[factor, k], scales[k]
            for i in range(z.size):
                z[i] = scale * (after[i] - before[i])
