"""The results at every point of a grid, as one dataset."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mlmc_dist.results.variables import Described, variable

_BLANKS = {"O": "", "i": 0, "b": False, "f": math.nan}


def stack(points: Sequence[xr.Dataset], grid: Mapping[str, Sequence[Any]]) -> xr.Dataset:
    """`points` run through the grid with its last key fastest.

    Where a point lacks a level or a variable that another has, it gets NaN, 0 or no text.
    """
    shape = [len(values) for values in grid.values()]
    coords: dict[Any, xr.Variable] = {}
    for dim in dict.fromkeys(dim for point in points for dim in point.dims):
        found = [point.variables[dim] for point in points if dim in point.dims]
        labels = list(dict.fromkeys(label for one in found for label in one.values.tolist()))
        ordered = np.array(labels if found[0].dtype == object else sorted(labels), found[0].dtype)
        coords[dim] = xr.Variable((dim,), ordered, found[0].attrs)
    places = {dim: {x: k for k, x in enumerate(c.values.tolist())} for dim, c in coords.items()}
    variables: dict[Any, xr.Variable] = {}
    for at, point in zip(np.ndindex(*shape), points, strict=True):
        own = {
            dim: [places[dim][x] for x in point.variables[dim].values.tolist()]
            for dim in point.dims
        }
        for name in point.data_vars:
            part = point.variables[name]
            if name not in variables:
                sizes = [*shape, *(coords[dim].size for dim in part.dims)]
                blank = np.full(sizes, _BLANKS[part.dtype.kind], part.dtype)
                variables[name] = xr.Variable((*grid, *part.dims), blank, part.attrs)
            inner = np.ix_(*(np.array(own[dim], np.intp) for dim in part.dims))
            variables[name].values[(*at, *inner)] = part.values[()]
    axes = {key: variable(Described(key, _labels(values), (key,))) for key, values in grid.items()}
    return xr.Dataset(variables, {**axes, **coords})


def _labels(values: Sequence[Any]) -> Sequence[Any]:
    """Numbers or names as they are; lists, tables and mixtures as JSON text."""
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]
