"""A tile: a few paths side by side, and the recorded steps that turn fresh noise into samples.

Models and contracts do not compute. They ask the tile for arrays, with paths along the last
axis, and record which kernel fills each. `run` then repeats those steps until a batch is done,
reusing arrays that are small enough to stay in the processor's cache.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Indices, Singles, aligned
from mlmc_dist.core.compiled import Call, Kernel, kernel, repeat
from mlmc_dist.core.moments import Moments, accumulate
from mlmc_dist.core.terms import REPLICATES, Batch, is_quasi_random
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise import sobol
from mlmc_dist.noise.bridge_construction import build_increments, construction
from mlmc_dist.noise.generator import BLOCK, Words, fill_exponentials, fill_normals, new_state
from mlmc_dist.noise.streams import seed_sequence

Arguments = ParamSpec("Arguments")

_COMPILED_NUMBERS = 2**10  # so that short paths stay in the first-level cache
_INTERPRETED_NUMBERS = 2**17  # enough to outweigh calls from Python
_MOST_NUMBERS = 2**21
_ROWS_OF_POINTS = 128  # of one array: later ones matter little, and cost four times as much


def tile_width(samples: int, numbers: int, *, interpreted: bool = False) -> int:
    """Paths in a tile, for a batch of `samples` paths that each draw `numbers` variates."""
    usual = max(64, (_INTERPRETED_NUMBERS if interpreted else _COMPILED_NUMBERS) // numbers)
    widest = max(1, min(usual, _MOST_NUMBERS // numbers))
    if widest < REPLICATES:
        return min(widest, samples)
    even = samples / math.ceil(samples / (widest - widest % REPLICATES))
    return REPLICATES * math.ceil(even / REPLICATES)


class Tile:
    """In a quasi-random series, the first variates that a path asks for come from Sobol points."""

    def __init__(self, batch: Batch, width: int) -> None:
        self.is_quasi_random = is_quasi_random(batch.series)
        self.width = REPLICATES * math.ceil(width / REPLICATES) if self.is_quasi_random else width
        self._batch = batch
        self._steps: list[Callable[[], None]] = []
        self._dimensions = 0

    @functools.cached_property
    def _state(self) -> Words:
        return new_state(seed_sequence(self._batch))

    def doubles(self, *shape: int) -> Doubles:
        return self._array(shape, np.float64)

    def singles(self, *shape: int) -> Singles:
        return self._array(shape, np.float32)

    def constant(self, value: Doubles | float, *shape: int) -> Doubles:
        """The same on every path: one value, or one for each row."""
        array = self.doubles(*shape)
        array.T[...] = value
        return array

    def normals(self, *shape: int) -> Singles:
        """Standard normals, new on each pass."""
        return self._variates(fill_normals, sobol.to_normals, shape)

    def exponentials(self, *shape: int) -> Singles:
        """Standard exponentials, that is −ln U, new on each pass."""
        return self._variates(fill_exponentials, sobol.to_exponentials, shape)

    def pseudo_random(self, fill: Kernel[Any], size: int) -> Singles:
        """At least `size` variates that belong to no one path, and are never quasi-random."""
        pool = aligned(BLOCK * math.ceil(size / BLOCK), np.float32)
        self.do(fill, self._state, pool)
        return pool

    def increments(self, factors: int, grid: TimeGrid) -> Singles:
        """Standard normals that drive independent Brownian motions, by factor and step."""
        if (steps := grid.steps) == 1 or not self.is_quasi_random:
            return self.normals(factors, steps)
        normals, out = self.normals(steps, factors), self.singles(factors, steps)
        order, path = construction(grid), self.doubles(steps + 1)
        for factor in range(factors):
            self.do(build_increments, normals, factor, *order, path, out[factor])
        return out

    def do(
        self, kernel: Kernel[Arguments], /, *arguments: Arguments.args, **none: Arguments.kwargs
    ) -> None:
        """Record a kernel's call."""
        self._steps.append(kernel.bind(*arguments, **none))

    def copy(self, source: NDArray[Any], target: NDArray[Any]) -> None:
        self.do(_copy, source.reshape(-1), target.reshape(-1))

    def interpret(self, step: Callable[[], None]) -> None:
        """Record a Python function. A tile that has one is driven from Python."""
        self._steps.append(step)

    def measure(self, values: Doubles) -> Callable[[], Moments]:
        """Record that the moments of `values` are wanted; call the result after `run`."""
        running = np.zeros(5)
        self.do(accumulate, values, self._batch.samples, running)
        return lambda: Moments.from_running(running)

    def measure_replicates(self, values: Doubles) -> Callable[[], tuple[float, ...]]:
        """Likewise for each randomisation's mean; there are none unless quasi-random."""
        if not self.is_quasi_random:
            return tuple
        sums, seen, points = np.zeros(REPLICATES), np.zeros(1, np.int64), self._points()
        self.do(add_by_replicate, values.reshape(1, -1), points, seen, sums[None])
        return lambda: tuple((sums / points).tolist())

    def run(self, passes: int | None = None) -> None:
        """Replay the steps, by default until the batch is done."""
        passes = math.ceil(self._batch.samples / self.width) if passes is None else passes
        calls = [step for step in self._steps if isinstance(step, Call)]
        if len(calls) == len(self._steps):
            repeat(calls, passes)
            return
        with np.errstate(all="ignore"):  # what is not finite is reported from the moments
            for _ in range(passes):
                for step in self._steps:
                    step()

    def _points(self) -> int:
        if self._batch.start % REPLICATES or self._batch.samples % REPLICATES:
            raise ValueError(f"a quasi-random batch must hold whole points, of {REPLICATES} each")
        return self._batch.samples // REPLICATES

    def _array(self, shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
        return aligned(math.prod(shape) * self.width, dtype).reshape(*shape, self.width)

    def _variates(self, fill: Kernel[Any], convert: Kernel[Any], shape: tuple[int, ...]) -> Singles:
        rows = math.prod(shape)
        left = sobol.DIMENSIONS - self._dimensions if self.is_quasi_random else 0
        even = min(rows, _ROWS_OF_POINTS, left)
        split, blocks = even * self.width, math.ceil((rows - even) * self.width / BLOCK)
        padded = aligned(split + BLOCK * blocks, np.float32)
        if even:
            self.do(convert, self._coordinates(even).reshape(-1), padded[:split])
        if blocks:
            self.do(fill, self._state, padded[split:])
        return padded[: rows * self.width].reshape(*shape, self.width)

    def _coordinates(self, count: int) -> NDArray[np.uint32]:
        """The next dimensions of the points. Every batch of a series scrambles them alike."""
        first, batch = self._dimensions, self._batch
        self._dimensions += count
        keys = sobol.scrambling_keys(batch._replace(start=first, samples=count))
        numbers, out = sobol.directions()[first : first + count], self._array((count,), np.uint32)
        self.do(sobol.fill_points, numbers, keys, np.array([batch.start // REPLICATES]), out)
        return out


@kernel
def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    for i in range(target.size):
        target[i] = source[i]


@kernel
def add_by_replicate(rows: Doubles, points: int, seen: Indices, sums: Doubles) -> None:
    """Add each row's values to its sums by randomisation, until it has seen so many points."""
    in_tile = rows.shape[1] // REPLICATES
    for k in range(len(sums)):
        own = sums[k]
        for point in range(min(in_tile, points - seen[0])):
            row = rows[k, point * REPLICATES : (point + 1) * REPLICATES]
            for i in range(own.size):
                own[i] += row[i]
    seen[0] += in_tile
