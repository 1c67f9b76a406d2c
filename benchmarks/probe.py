"""The yardsticks for speed: a bare Numba probe of one coupled Euler level, and NumPy.

The probe is a file outside this project. Give its path as MLMC_PROBE if it is not in ../shared.
"""

import functools
import importlib.util
import os
import sys
import time
from pathlib import Path


@functools.cache
def probe():
    default = Path(__file__).parent.parent.parent / "shared" / "kernel_probe.py"
    path = Path(os.environ.get("MLMC_PROBE", default))
    if not path.is_file():
        sys.exit(f"There is no probe at {path}. Set MLMC_PROBE to the path of kernel_probe.py.")
    spec = importlib.util.spec_from_file_location("kernel_probe", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.tiled(2**10, 6)
    return module


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def probe_nanoseconds(samples=2**19):
    """For a fine step of level 6."""
    return seconds(lambda: probe().tiled(samples, 6)) / samples / 64 * 1e9
