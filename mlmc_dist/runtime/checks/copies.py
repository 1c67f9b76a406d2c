"""A check that the objects which users' functions hold are still the same once they are pickled.

Workers agree with each other, since all have copies. So a copy is compared with its original here,
without calling the function, which may take hours or crash.
"""

import inspect
import pickle
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mlmc_dist.core.agreement import count_differences
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions import name_of
from mlmc_dist.core.functions.digest import Reach
from mlmc_dist.core.libraries import is_library
from mlmc_dist.core.pickling import dumps, objects_in
from mlmc_dist.core.scipy_state import is_random_variable
from mlmc_dist.samplers.inputs import quantiles_of

_HOOKS = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")


def check_copies(functions: Iterable[Callable[..., Any]]) -> None:
    """Raise a JobError if a copy has another class, other attributes or other quantiles."""
    for function in functions:
        try:
            held = [one for one in objects_in(function) if _has_own_pickling(one)]
            copies, twins = map(pickle.loads, [dumps(held)] * 2)
        except Exception:  # sending it to a worker will fail too, and say why
            continue
        if not held:
            continue
        comparison = _Comparison([function, *{type(one) for one in held}])
        for original, copy, twin in zip(held, copies, twins, strict=True):
            if loss := comparison.loss(original, copy, twin):
                raise JobError(
                    f"Your function {name_of(function)} holds a {type(original).__name__} that "
                    f"does not reach the workers as it is: the copy that pickle makes {loss}. "
                    "Make that object inside the function, or mend how it is pickled."
                )


def _has_own_pickling(value: Any) -> bool:
    """Any other object's copy just gets its class, and copies of its attributes."""
    if isinstance(value, type | types.FunctionType | types.CodeType | types.ModuleType):
        return False
    if type(value) is np.ndarray or is_random_variable(value):  # which are large, or slow to ask
        return False
    return any(getattr(type(value), x, None) is not getattr(object, x, None) for x in _HOOKS)


class _Comparison:
    """Of the attributes that the user's code reads. One that it writes to is a cache."""

    def __init__(self, code: Any) -> None:
        self._written = (reach := Reach(code)).written()
        self._read = reach.names() - {name for name, _ in self._written}

    def loss(self, original: Any, copy: Any, twin: Any) -> str | None:
        """`twin` is a second copy. What differs between the two, such as a handle, is their own.

        A library may well send its object as a simpler one, or leave out some attributes.
        """
        kind = type(original)
        is_own = not is_library(kind.__module__)
        if type(copy).__name__ != kind.__name__ and (is_own or isinstance(copy, kind)):
            return f"is a {type(copy).__name__}"
        for name in sorted(self._read & _attributes(original)) if is_own else ():
            ours, theirs, again = (
                self._hash(getattr(x, name, None)) for x in (original, copy, twin)
            )
            if ours != theirs == again:
                return f"has another value of {name}"
        for name in (x for x in ("ppf", "icdf") if hasattr(kind, x) and hasattr(copy, x)):
            a, b = (quantiles_of(getattr(x, name)) for x in (original, copy))
            if a is not None and b is not None and count_differences([a], [b]):
                return "has other quantiles"
        return None

    def _hash(self, value: Any) -> bytes:
        return Reach(value, self._written).hash


def _attributes(value: Any) -> set[str]:
    slots = inspect.getmembers_static(type(value), inspect.ismemberdescriptor)
    return {*getattr(value, "__dict__", ()), *(name for name, _ in slots)}
