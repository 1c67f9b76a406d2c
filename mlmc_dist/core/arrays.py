"""The arrays that kernels exchange."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
Singles = NDArray[np.float32]
Arrays = Mapping[str, NDArray[Any]]
Indices = NDArray[np.int64]

_CACHE_LINE = 64


def aligned(size: int, dtype: type[np.generic]) -> NDArray[Any]:
    """An empty vector that starts on a cache line, so that no vector load straddles two."""
    length = size * np.dtype(dtype).itemsize
    raw = np.empty(length + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + length].view(dtype)
