"""A tile: a few paths side by side, and the recorded steps that turn fresh noise into samples.

Models and contracts do not compute. They ask the tile for arrays, with paths along the last
axis, and record which kernel fills each. `run` then repeats those steps until a batch is done,
reusing arrays that are small enough to stay in the processor's cache.
"""

import math
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import Call, Kernel, repeat
from mlmc_dist.core.moments import Moments, accumulate
from mlmc_dist.core.terms import Batch
from mlmc_dist.noise.generator import BLOCK, fill_exponentials, fill_normals, new_state
from mlmc_dist.noise.streams import seed_sequence

Arguments = ParamSpec("Arguments")

_ALIGNMENT = 64
_COMPILED_NUMBERS = 2**11
_INTERPRETED_NUMBERS = 2**17  # enough to outweigh calls from Python
_MOST_NUMBERS = 2**21


def tile_width(samples: int, numbers: int, *, interpreted: bool = False) -> int:
    """Paths in a tile, for a batch of `samples` paths that each draw `numbers` variates."""
    usual = max(64, (_INTERPRETED_NUMBERS if interpreted else _COMPILED_NUMBERS) // numbers)
    widest = max(1, min(usual, _MOST_NUMBERS // numbers))
    even = math.ceil(samples / math.ceil(samples / widest))
    return min(widest, 32 * math.ceil(even / 32))


class Tile:
    def __init__(self, batch: Batch, width: int) -> None:
        self.width = width
        self._samples = batch.samples
        self._state = new_state(seed_sequence(batch))
        self._steps: list[Callable[[], None]] = []

    def doubles(self, *shape: int) -> Doubles:
        return _aligned(math.prod(shape) * self.width, np.float64).reshape(*shape, self.width)

    def singles(self, *shape: int) -> Singles:
        return _aligned(math.prod(shape) * self.width, np.float32).reshape(*shape, self.width)

    def constant(self, value: float, *shape: int) -> Doubles:
        array = self.doubles(*shape)
        array[...] = value
        return array

    def normals(self, *shape: int) -> Singles:
        """Standard normals, new on each pass."""
        return self._variates(fill_normals, shape)

    def exponentials(self, *shape: int) -> Singles:
        """Standard exponentials, that is −ln U, new on each pass."""
        return self._variates(fill_exponentials, shape)

    def do(
        self, kernel: Kernel[Arguments], /, *arguments: Arguments.args, **none: Arguments.kwargs
    ) -> None:
        """Record a kernel's call."""
        self._steps.append(kernel.bind(*arguments, **none))

    def interpret(self, step: Callable[[], None]) -> None:
        """Record a Python function. A tile that has one is driven from Python."""
        self._steps.append(step)

    def measure(self, values: Doubles) -> Callable[[], Moments]:
        """Record that the moments of `values` are wanted; call the result after `run`."""
        running = np.zeros(5)
        self.do(accumulate, values, self._samples, running)
        return lambda: Moments.from_running(running)

    def run(self) -> None:
        passes = math.ceil(self._samples / self.width)
        calls = [step for step in self._steps if isinstance(step, Call)]
        if len(calls) == len(self._steps):
            repeat(calls, passes)
            return
        with np.errstate(all="ignore"):  # what is not finite is reported from the moments
            for _ in range(passes):
                for step in self._steps:
                    step()

    def _variates(self, fill: Kernel[Any], shape: tuple[int, ...]) -> Singles:
        size = math.prod(shape) * self.width
        padded = _aligned(BLOCK * math.ceil(size / BLOCK), np.float32)
        self.do(fill, self._state, padded)
        return padded[:size].reshape(*shape, self.width)


def _aligned(size: int, dtype: type[np.floating[Any]]) -> NDArray[Any]:
    length = size * np.dtype(dtype).itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + length].view(dtype)
