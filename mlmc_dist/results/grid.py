"""The results at every point of a grid, as one dataset."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.results.variables import Described, Variables, as_array

_BLANKS = {"O": "", "i": 0, "b": False, "f": math.nan}


def stack(points: Sequence[Variables], grid: Mapping[str, Sequence[Any]]) -> Variables:
    """`points` run through the grid with its last key fastest.

    Where a point lacks a level or a variable that another has, it gets NaN, 0 or no text.
    """
    if any("component" in point for point in points):
        points = [point if "component" in point else _as_vector(point) for point in points]
    stacked = {key: Described(key, _labels(values), (key,)) for key, values in grid.items()}
    shape, coords = [len(values) for values in grid.values()], _coordinates(points)
    places = {dim: {x: k for k, x in enumerate(one.values.tolist())} for dim, one in coords.items()}
    for at, point in zip(np.ndindex(*shape), points, strict=True):
        own = {
            dim: np.array([places[dim][x] for x in point[dim].values], np.intp)
            for dim in places.keys() & point.keys()
        }
        for name, (long_name, values, dims) in point.items():
            if name in coords:
                continue
            part = as_array(values)
            if name not in stacked:
                sizes = [*shape, *(len(places[dim]) for dim in dims)]
                blank = np.full(sizes, _BLANKS[part.dtype.kind], part.dtype)
                stacked[name] = Described(long_name, blank, (*grid, *dims))
            stacked[name].values[(*at, *np.ix_(*(own[dim] for dim in dims)))] = part[()]
    return stacked | coords


def _as_vector(point: Variables) -> Variables:
    """Beside vectors, a number is a vector of one. An unfinished vector may be such a number."""
    along, names = ("component",), point.keys() & {"price", "value", "std_error", "bias", "rmse"}
    widened = {x: point[x]._replace(values=[point[x].values], dims=along) for x in names}
    return point | widened | {"component": Described("index in the vector", [0], along)}


def _coordinates(points: Sequence[Variables]) -> Variables:
    """Every label that any point has: numbers in rising order, and names as they first come."""
    found: dict[str, list[Described]] = {}
    for point in points:
        for name, described in point.items():
            if described.dims == (name,):
                found.setdefault(name, []).append(described)
    coords = {}
    for name, (first, *rest) in found.items():
        labels = np.concatenate([as_array(one.values) for one in (first, *rest)])
        distinct = [*dict.fromkeys(labels)] if labels.dtype == object else np.unique(labels)
        coords[name] = first._replace(values=np.array(distinct, labels.dtype))
    return coords


def _labels(values: Sequence[Any]) -> Any:
    """Numbers and text stay as they are. Lists, tables, mixtures and whole numbers that no array
    can hold, such as long seeds, become JSON text."""
    if all(isinstance(value, int) for value in values) and max(values) >= 2**63:
        return np.array(values, np.uint64) if max(values) < 2**64 else list(map(str, values))
    if all(isinstance(value, int | float) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in _named(values)]


def _named(values: Sequence[Any]) -> Sequence[Any]:
    """A key's values, with a name for each that is too long to show: a function, or a book."""
    names = [value.get("function") if isinstance(value, Mapping) else None for value in values]
    if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
        return names
    return [f"book {k}" if _is_book(value) else value for k, value in enumerate(values, 1)]


def _is_book(value: Any) -> bool:
    """The contract's table, or its trades."""
    trades = value.get("trades") if isinstance(value, Mapping) else value
    return isinstance(trades, list) and any(isinstance(x, Mapping) and "id" in x for x in trades)
