"""Building datasets whose variables explain themselves, and reading plain values out of them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED

NO_LEVEL = -1
"""In `coarse`, the mark of a term that has no coarse level."""

DONE = (CONVERGED, COMPLETE)
"""The statuses of a run that did all that its job asked."""


class Described(NamedTuple):
    long_name: str
    values: Any
    dims: tuple[str, ...] = ()


Variables = dict[str, Described]
"""A result before it is a dataset. A variable with the name of its dimension is a coordinate."""

Values = Mapping[str, Any]
"""The values at one point of a dataset, as strict JSON holds them."""


def as_array(values: Any) -> NDArray[Any]:
    """Text is held as objects, which zarr's format 3 writes without a warning."""
    array = np.asarray(values)
    return array.astype(object) if array.dtype.kind == "U" else array


def dataset(variables: Variables, attributes: Mapping[str, Any]) -> xr.Dataset:
    built = {
        name: xr.Variable(dims, as_array(values), {"long_name": long_name}, fastpath=True)
        for name, (long_name, values, dims) in variables.items()
    }
    return xr.Dataset(built, attrs=attributes)


def outcome(view: str, status: str, cost: float, warnings: Iterable[str]) -> Variables:
    """The variables that every result has."""
    return {
        "view": Described("which kind of result this is", view),
        "status": Described("converged, complete, or why not", status),
        "cost": Described("fine time steps spent, pilots included", float(cost)),
        "warnings": Described("warnings, one to a line", "\n".join(dict.fromkeys(warnings))),
    }


def context(choices: Mapping[str, str], reference: float | None) -> Variables:
    """What the job left to defaults, and the exact price if one is known."""
    described = {key: Described(f"the {key} that was used", name) for key, name in choices.items()}
    exact = math.nan if reference is None else reference
    return {**described, "reference": Described("exact price, where a formula gives it", exact)}


def plain(values: Any) -> Any:
    """Numbers as strict JSON holds them: None for what is not finite."""
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if isinstance(values, list):
        return [plain(value) for value in values]
    return None if isinstance(values, float) and not math.isfinite(values) else values


def scalars(data: Values, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named variables that the point has, and that are not blank."""
    found = {name: data[name] for name in names if name in data}
    return {name: value for name, value in found.items() if value != ""}


def rows(data: Values, columns: Mapping[str, str]) -> list[dict[str, Any]]:
    """Variables along one dimension, as a list of records. `columns` maps keys to variables."""
    present = {key: data[name] for key, name in columns.items() if name in data}
    return [dict(zip(present, row, strict=True)) for row in zip(*present.values(), strict=True)]


def lines(text: Any) -> list[str]:
    return str(text).splitlines()
