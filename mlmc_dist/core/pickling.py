"""How work travels to the workers: by cloudpickle, which sends a script's functions whole."""

import functools
import io
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle

from mlmc_dist.core.functions.named import Shipment, shipment_of

_CACHED = type(functools.cache(abs))


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also sends what a worker cannot import: a job's file, or a `functools.cache` function."""

    def reducer_override(self, value: Any) -> Any:
        if shipment := shipment_of(value):
            return Shipment.unpack, (shipment,)
        if isinstance(value, _CACHED) and not _is_importable(value):
            keys = value.cache_parameters()
            return _cached, (value.__wrapped__, keys["maxsize"], keys["typed"])
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _is_importable(function: Any) -> bool:
    module = function.__module__
    return module != "__main__" and module in sys.modules and "<" not in function.__qualname__


def _cached(function: Callable[..., Any], maxsize: int | None, typed: bool) -> Callable[..., Any]:
    return functools.lru_cache(maxsize, typed)(function)
