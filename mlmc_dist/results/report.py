"""Any result as strict JSON, or as text for a person."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import xarray as xr

from mlmc_dist.core.readers import show
from mlmc_dist.results import bounds, price, sweep, text
from mlmc_dist.results.variables import DONE, lines


class View(Protocol):
    """A kind of result. A dataset names its own in the variable `view`."""

    def record(self, data: xr.Dataset) -> dict[str, Any]:
        """The JSON keys beside `status`, `cost` and `warnings`."""

    def summary(self, result: Mapping[str, Any]) -> str:
        """That JSON as a short table."""


VIEWS: Mapping[str, View] = {price.VIEW: price, sweep.VIEW: sweep, bounds.VIEW: bounds}

_MOST_WARNINGS = 20


def finish(data: xr.Dataset, attributes: Mapping[str, Any]) -> xr.Dataset:
    """Give a dataset its attributes, with the status and the warnings of all its points."""
    statuses = data["status"].values.ravel().tolist()
    status = max(statuses, key=lambda one: DONE.index(one) if one in DONE else len(DONE))
    warnings = list(dict.fromkeys(w for one in data["warnings"].values.flat for w in lines(one)))
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"There are {more} more warnings, each at its own point."]
    return data.assign_attrs(status=status, warnings="\n".join(warnings), **attributes)


def with_status(data: xr.Dataset, status: str) -> xr.Dataset:
    """A run that has not ended. Its estimators' verdicts are not final, and so are withheld."""
    return data.assign(
        status=data["status"].copy(data=np.full(data["status"].shape, status, object)),
        warnings=data["warnings"].copy(data=np.full(data["warnings"].shape, "", object)),
    )


def with_warnings(data: xr.Dataset, warnings: Iterable[str]) -> xr.Dataset:
    return data.assign_attrs(warnings="\n".join([*lines(data.attrs["warnings"]), *warnings]))


def record(data: xr.Dataset) -> dict[str, Any]:
    overall = _outcome(data.attrs["status"], float(data["cost"].sum()), data.attrs["warnings"])
    if not (grid := json.loads(data.attrs["job"]).get("grid")):
        return {**_point_record(data), **overall}
    results = []
    for place in np.ndindex(*map(len, grid.values())):
        indices = dict(zip(grid, place, strict=True))
        at = {key: grid[key][index] for key, index in indices.items()}
        results.append({"at": at, **_point_record(data.isel(indices))})
    return {**overall, "results": results}


def summary(data: xr.Dataset) -> str:
    result = record(data)
    if "results" in result:
        body = _grid_summary(result["results"])
    else:
        body = VIEWS[data["view"].item()].summary(result)
    return f"{body}\n\n{result['status']}, at a cost of {result['cost']:.3g} steps"


def _point_record(data: xr.Dataset) -> dict[str, Any]:
    outcome = _outcome(data["status"].item(), data["cost"].item(), data["warnings"].item())
    return {**outcome, **VIEWS[data["view"].item()].record(data)}


def _outcome(status: str, cost: float, warnings: str) -> dict[str, Any]:
    whole = int(cost) if cost.is_integer() else cost
    return {"status": status, "cost": whole, "warnings": lines(warnings)}


def _grid_summary(results: list[dict[str, Any]]) -> str:
    body = [
        [
            *(value if isinstance(value, str) else show(value) for value in point["at"].values()),
            text.with_error(point["price"], point["std_error"]),
            text.to_error(point.get("reference"), point["std_error"]),
            text.figure(point["cost"]),
            point["status"],
        ]
        for point in results
    ]
    return text.table([*results[0]["at"], "price", "exact", "cost", "status"], body)
