"""Any result as strict JSON, or as text for a person."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from mlmc_dist.core.readers import show
from mlmc_dist.results import bounds, components, price, statistics, sweep, text
from mlmc_dist.results.variables import DONE, Values, Variables, as_array, dataset, lines, plain


class View(Protocol):
    """A kind of result. A dataset names its own in the variable `view`."""

    def record(self, data: Values) -> dict[str, Any]:
        """The JSON keys beside `status`, `cost` and `warnings`."""

    def summary(self, result: Mapping[str, Any]) -> str:
        """That JSON as a short table."""


_VIEWS: Mapping[str, View] = {price.VIEW: price, sweep.VIEW: sweep, bounds.VIEW: bounds}

_MOST_WARNINGS = 20


def finish(variables: Variables, attributes: Mapping[str, Any]) -> xr.Dataset:
    """The dataset, whose attributes add the status and the warnings of all its points."""
    statuses, texts = (as_array(variables[x].values).ravel() for x in ("status", "warnings"))
    status = max(statuses, key=lambda one: DONE.index(one) if one in DONE else len(DONE))
    warnings = shortlist(line for one in texts for line in lines(one))
    return dataset(variables, {"status": status, "warnings": "\n".join(warnings), **attributes})


def shortlist(warnings: Iterable[str]) -> list[str]:
    """Each once, and no more than a person would read."""
    kept = list(dict.fromkeys(warnings))
    if (more := len(kept) - _MOST_WARNINGS) > 0:
        kept[_MOST_WARNINGS:] = [f"There are {more} more warnings, each at its own point."]
    return kept


def with_status(variables: Variables, status: str) -> Variables:
    """A run that has not ended. Its estimators' verdicts are not final, and so are withheld."""
    shape, texts = np.shape(variables["status"].values), {"status": status, "warnings": ""}
    return variables | {
        name: variables[name]._replace(values=np.full(shape, text, object))
        for name, text in texts.items()
    }


def with_job_cautions(variables: Variables, cautions: Sequence[Sequence[str]]) -> Variables:
    """`cautions` has those of each point of the grid. They go before its other warnings."""
    texts = as_array(variables["warnings"].values).copy()
    for k, own in enumerate(cautions):
        texts.flat[k] = "\n".join([*own, *lines(texts.flat[k])])
    return variables | {"warnings": variables["warnings"]._replace(values=texts)}


def with_warnings(data: xr.Dataset, warnings: Iterable[str]) -> xr.Dataset:
    return data.assign_attrs(warnings="\n".join([*lines(data.attrs["warnings"]), *warnings]))


def record(data: xr.Dataset) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        str(name): variable.values for name, variable in data.variables.items()
    }
    overall = _outcome(data.attrs["status"], float(arrays["cost"].sum()), data.attrs["warnings"])
    coords = {str(name): plain(arrays.pop(str(name))) for name in data.coords}

    def point(place: tuple[int, ...]) -> dict[str, Any]:
        values = coords | {name: plain(array[(*place, ...)]) for name, array in arrays.items()}
        outcome = _outcome(values["status"], values["cost"], values["warnings"])
        return outcome | _VIEWS[values["view"]].record(values) | statistics.record(values)

    if not (grid := json.loads(data.attrs["job"]).get("grid")):
        return point(()) | overall
    results = [
        {"at": {key: grid[key][k] for key, k in zip(grid, place, strict=True)}, **point(place)}
        for place in np.ndindex(*map(len, grid.values()))
    ]
    return {**overall, "results": results}


def named_points(data: xr.Dataset) -> list[dict[str, Any]]:
    """For tables: the JSON of each point of a grid, at the labels that `sel` takes. With no grid,
    that of the whole result."""
    if "results" not in (result := record(data)):
        return [result]
    grid = json.loads(data.attrs["job"])["grid"]
    labels = (data[key].values if data[key].dtype.kind in "OTU" else x for key, x in grid.items())
    places = itertools.product(*labels)
    return [
        point | {"at": dict(zip(grid, at, strict=True))}
        for point, at in zip(result["results"], places, strict=True)
    ]


def summary(data: xr.Dataset) -> str:
    first, *_ = points = named_points(data)
    if "at" in first:
        body = text.sparse_table(list(map(_cells, points)), last=("cost", "status"))
    else:
        body = _VIEWS[data.variables["view"].values.item()].summary(first)
        body += statistics.summary(first)
    unit = "" if "value" in data else " steps"
    return f"{body}\n\n{data.attrs['status']}, at a cost of {data['cost'].values.sum():.3g}{unit}"


def _outcome(status: str, cost: float, warnings: str) -> dict[str, Any]:
    whole = int(cost) if cost.is_integer() else cost
    return {"status": status, "cost": whole, "warnings": lines(warnings)}


def _cells(point: Mapping[str, Any]) -> dict[str, str]:
    sides = {name: point[name] for name in ("lower", "upper") if point.get(name)}
    others = point.get("greeks", {}) | point.get("outputs", {})
    if components.is_vector(point):
        error, estimate = None, components.brief(point)
    else:
        estimate = text.with_error(point["price"], error := text.whole_error(point))
    return {
        **{key: x if isinstance(x, str) else show(x) for key, x in point["at"].items()},
        price.quantity(point): estimate,
        "exact": text.to_error(point.get("reference"), error),
        **{name: text.to_error(x["price"], x["std_error"]) for name, x in sides.items()},
        # The space keeps a user's output apart from a column of the same name.
        **{
            f" {name}": text.with_error(x["value"], text.whole_error(x))
            for name, x in others.items()
        },
        **statistics.cells(point),
        "cost": text.number(point["cost"]),
        "status": point["status"],
    }
