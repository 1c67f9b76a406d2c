"""One evaluation of a solver: how it is asked for, how it may fail, and what it returns.

Each process that a function gets to itself imports this, so it must not load Numba.
"""

import traceback
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.readers import show

VALUE = "value"
LARGEST = 1e74
"""Of a sample's value, since moments sum fourth powers."""

_MOST_COMPONENTS = 10**6
_MOST_EXTRAS = 256

Outputs = dict[str, float | Doubles]
"""The value, a number or a vector; and then the extra outputs, each a number."""


class Failure(Exception):
    """An evaluation gave no result, but another try or other inputs might.

    Its text continues "The solver failed on level L with inputs X: ".
    """

    def __init__(self, text: str, discard: Callable[[], None] | None = None) -> None:
        super().__init__(text)
        self._discard = discard

    def __reduce__(self) -> tuple[type["Failure"], tuple[str]]:
        return type(self), (str(self),)

    def discard(self) -> None:
        """Remove what was kept to look into it."""
        if self._discard:
            self._discard()


class Outage(Failure):
    """The inputs were not the cause, so the sample is never dropped for it."""


class Evaluator(Protocol):
    def __call__(self, level: int, inputs: Doubles) -> Outputs:
        """Raises a Failure; or a SamplingError, if no evaluation could succeed."""


def raised(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f", at line {own[-1].lineno} of {own[-1].filename}" if own else ""
    place = place.replace("<dynamic-code>", "your script")  # as cloudpickle renames it
    return f"it raised {type(error).__name__}: {error}{place}"


def timed_out(timeout: float | None) -> str:
    return f"it timed out, with no result after model.timeout = {timeout:g} s"


def read_outputs(returned: Any) -> Outputs:
    if not isinstance(returned, Mapping):
        return {VALUE: _numbers(returned, VALUE)}
    if VALUE not in returned:
        raise Failure(f'it returned {show(returned)}, which has no "{VALUE}"')
    outputs = {VALUE: _numbers(returned[VALUE], VALUE)}
    for name in sorted(returned.keys() - {VALUE}, key=str):
        if not isinstance(name, str) or name.split() != [name] or name == "price":
            raise SamplingError(
                f"The solver returned an extra output {name!r}. Name it by one word, other than "
                "price."
            )
        found = _numbers(returned[name], name)
        if len(outputs) + np.size(found) > _MOST_EXTRAS + 1:
            raise SamplingError(
                f"The solver's extra outputs hold more than {_MOST_EXTRAS} numbers. Return a "
                f'long vector as "{VALUE}".'
            )
        if isinstance(found, float):
            outputs[name] = found
        else:
            outputs |= {f"{name}[{k}]": one for k, one in enumerate(found.tolist())}
    return outputs


def described(outputs: Outputs) -> str:
    value, (_, *extras) = outputs[VALUE], outputs
    main = "a number" if isinstance(value, float) else f"a vector of {value.size}"
    return f"{main} with {', '.join(extras)}" if extras else main


def _numbers(value: Any, name: str) -> float | Doubles:
    if isinstance(value, float) and abs(value) < LARGEST:
        return float(value)
    where = "" if name == VALUE else f" for {name}"
    try:
        array = np.asarray(np.ma.filled(value * 1.0, np.nan) if np.ma.isMA(value) else value)
    except ValueError:  # lists of unequal lengths
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not array.size:
        raise Failure(f"it returned {show(value)}{where}, which is no number or vector of numbers")
    if array.ndim > 1 or array.size > _MOST_COMPONENTS:
        raise SamplingError(
            f"The solver returned an array of shape {array.shape}{where}. Return a flat vector, "
            f"of at most {_MOST_COMPONENTS:,} values."
        )
    array = array.astype(np.float64)
    if (bad := np.flatnonzero(~(abs(array) < LARGEST))).size:
        place = f" in component {bad[0]}" if array.ndim else ""
        found = f"{array.flat[bad[0]]:g}".replace("nan", "NaN")
        raise Failure(f"it returned {found}{where}{place}, which is not finite, or too large")
    return array if array.ndim else float(array)
