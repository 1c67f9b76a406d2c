"""How work travels to the workers: by cloudpickle, which sends a script's functions whole."""

import functools
import io
import sys
import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from mlmc_dist.core.functions.named import Shipment, shipment_of
from mlmc_dist.core.scipy_state import is_random_variable, stable_options, with_stable_options

_CACHED = type(functools.cache(abs))
_WITH_SETTER = 6  # the length of a recipe of pickle's that ends with a function to set the state
_PROCESS = uuid.uuid4().hex
_RECEIVED = weakref.WeakSet[type]()


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also sends what a worker cannot import, such as a job's file, or what pickle alters."""

    def reducer_override(self, value: Any) -> Any:
        if shipment := shipment_of(value):
            return Shipment.unpack, (shipment,)
        if isinstance(value, _CACHED) and not _is_importable(value):
            keys = value.cache_parameters()
            return _cached, (value.__wrapped__, keys["maxsize"], keys["typed"])
        if is_random_variable(value):
            # Pickle would call Normal.__new__ with no arguments, which makes a StandardNormal.
            return _blank, (type(value),), vars(value)
        recipe = super().reducer_override(value)
        if isinstance(value, type) and isinstance(recipe, tuple) and len(recipe) == _WITH_SETTER:
            home = None if value in _RECEIVED else _PROCESS
            return *recipe[:-1], functools.partial(_fill_class, home, recipe[-1])
        return recipe


def dumps(value: Any) -> bytes:
    options = stable_options()
    Pickler(buffer := io.BytesIO()).dump(_WithOptions(options, value) if options else value)
    return buffer.getvalue()


def objects_in(value: Any) -> list[Any]:
    """The instances, functions, classes and modules that its pickle holds or names."""
    found = []

    class Listing(Pickler):
        def reducer_override(self, value: Any) -> Any:
            found.append(value)
            return super().reducer_override(value)

    Listing(io.BytesIO()).dump(value)
    return found


@dataclass
class _WithOptions:
    options: dict[str, Any]
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return with_stable_options, (self.options, self.value)


def _fill_class(home: str | None, fill: Callable[..., Any], kind: type, state: Any) -> None:
    """Where a class was defined, cloudpickle would overwrite its methods with copies, which no
    longer see a change to the script's variables."""
    if home != _PROCESS:
        _RECEIVED.add(kind)
        fill(kind, state)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _is_importable(function: Any) -> bool:
    module = function.__module__
    return module != "__main__" and module in sys.modules and "<" not in function.__qualname__


def _cached(function: Callable[..., Any], maxsize: int | None, typed: bool) -> Callable[..., Any]:
    return functools.lru_cache(maxsize, typed)(function)
