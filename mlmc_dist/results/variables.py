"""Building datasets whose variables explain themselves, and reading plain values out of them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

NO_LEVEL = -1
"""In `coarse`, the mark of a term that has no coarse level."""

DONE = ("converged", "complete")
"""The statuses of a run that did all that its job asked."""


class Described(NamedTuple):
    long_name: str
    values: Any
    dims: tuple[str, ...] = ()


def dataset(
    variables: Mapping[str, Described], coords: Mapping[str, Described] | None = None
) -> xr.Dataset:
    def build(table: Mapping[str, Described]) -> dict[str, xr.Variable]:
        return {name: variable(described) for name, described in table.items()}

    return xr.Dataset(build(variables), build(coords or {}))


def variable(described: Described) -> xr.Variable:
    """Text is held as objects, which zarr's format 3 writes without a warning."""
    values = np.asarray(described.values)
    data = values.astype(object) if values.dtype.kind == "U" else values
    return xr.Variable(described.dims, data, {"long_name": described.long_name}, fastpath=True)


def outcome(view: str, status: str, cost: float, warnings: Iterable[str]) -> dict[str, Described]:
    """The variables that every result has."""
    return {
        "view": Described("which kind of result this is", view),
        "status": Described("converged, complete, or why not", status),
        "cost": Described("fine time steps spent, pilots included", float(cost)),
        "warnings": Described("warnings, one to a line", "\n".join(dict.fromkeys(warnings))),
    }


def context(choices: Mapping[str, str], reference: float | None) -> dict[str, Described]:
    """What the job left to defaults, and the exact price if one is known."""
    described = {key: Described(f"the {key} that was used", name) for key, name in choices.items()}
    exact = math.nan if reference is None else reference
    return {**described, "reference": Described("exact price, where a formula gives it", exact)}


def plain(values: Any) -> Any:
    """Numbers as strict JSON holds them: None for what is not finite."""
    values = values.values.tolist() if isinstance(values, xr.DataArray) else values
    if isinstance(values, list):
        return [plain(value) for value in values]
    return None if isinstance(values, float) and not math.isfinite(values) else values


def scalars(data: xr.Dataset, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named variables that the dataset has, and that are not blank."""
    found = {name: plain(data[name]) for name in names if name in data}
    return {name: value for name, value in found.items() if value != ""}


def rows(data: xr.Dataset, columns: Mapping[str, str]) -> list[dict[str, Any]]:
    """Variables along one dimension, as a list of records. `columns` maps keys to variables."""
    present = {key: plain(data[name]) for key, name in columns.items() if name in data.variables}
    return [dict(zip(present, row, strict=True)) for row in zip(*present.values(), strict=True)]


def lines(text: Any) -> list[str]:
    return str(text).splitlines()
