"""The keys that users' own parts share, and checks on what their functions return."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions import read_function
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.readers import listed, number, show


def _read_name(name: Any) -> str:
    if not (isinstance(name, str) and name.isidentifier() and name != PRICE):
        raise ValueError(f"but must be a simple name other than {PRICE}")
    return name


read_outputs = listed(_read_name, 256)

Function = Annotated[Callable[..., Any], PlainValidator(read_function)]
Scale = Annotated[
    Annotated[float, PlainValidator(number(0))] | None,
    Field(description="the rough size of a rare outcome, or 0 if nothing is random"),
]
OutputNames = Annotated[
    Annotated[tuple[str, ...], PlainValidator(read_outputs)] | None,
    Field(description='the names of the outputs beside the price, such as ["hit"]'),
]


def greeks_refusal(kinds: Sequence[str]) -> JobError:
    return JobError(
        f"method.greeks is {show(kinds)}, but nothing tells how smooth your own model or payoff "
        "is, so no estimator is known to be sound. Remove it; your function may return its own "
        "derivatives as extra_outputs. A class of mlmc_dist.parts may declare how smooth it is."
    )


def shaped(value: Any, shape: tuple[int, ...], key: str) -> Doubles:
    """What a user's function returned, where a plain number may stand for any row."""
    if len(shape) > 1 and isinstance(value, list | tuple) and len(value) == shape[0]:
        return np.stack([shaped(row, shape[1:], key) for row in value])
    if isinstance(value, np.ma.MaskedArray) and (masked := int(np.sum(value.mask))):
        raise ValueError(
            f"{key} returned a masked array with {masked} of its {value.size} values masked. "
            "Leaving samples out would bias the mean, so give each a value, as .filled(0) does"
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or (array.ndim and array.shape != shape):
        found = f"shape {array.shape}" if array.dtype.kind in "biuf" else type(value).__name__
        raise ValueError(f"{key} returned {found}, where numbers of shape {shape} were expected")
    return np.broadcast_to(array.astype(np.float64, copy=False), shape)


def named_outputs(
    returned: Any, names: Collection[str], samples: int, key: str, dates: int = 0
) -> Iterator[tuple[str, Doubles]]:
    """One value a sample for each name. A bare array is the price.

    With so many `dates`, an output may have a row for each of them, or for each but the first.
    """
    outputs = returned if isinstance(returned, Mapping) else {PRICE: returned}
    if set(outputs) != set(names):
        raise ValueError(
            f"{key} returned the outputs {list(outputs)}, where {list(names)} were expected: "
            "the price, and those in extra_outputs"
        )
    for name in names:
        by_date = dates and (isinstance(one := outputs[name], list) or np.ndim(one) > 1)
        rows = (dates - (len(outputs[name]) == dates - 1),) if by_date else ()
        values = shaped(outputs[name], (*rows, samples), key)
        if np.ndim(outputs[name]) == 0:
            raise ValueError(f"{key} returned one number, where {samples} were expected")
        yield name, values
