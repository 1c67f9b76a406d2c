"""Names for the array types that kernels exchange."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
Singles = NDArray[np.float32]
Arrays = Mapping[str, NDArray[Any]]
Indices = NDArray[np.int64]
