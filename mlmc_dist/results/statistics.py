"""Statistics in a result: their variables, their JSON, and their lines in a summary."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.estimators.statistics.stages import Statistic
from mlmc_dist.estimators.statistics.verdict import Findings
from mlmc_dist.results import text
from mlmc_dist.results.variables import Described, Values, Variables, rows

_MOST_CURVES = 100
_KEYS = ("name", "at", "value", "rmse")
_COLUMNS = {key: f"statistic_{key}" for key in (*_KEYS, "bandwidth", "unsmoothed_rmse")}


def statistic_variables(findings: Findings) -> Variables:
    found, along = findings.statistics, ("statistic",)
    x, cdf, errors = findings.curve or [np.empty(0)] * 3
    return {
        "statistic": Described("statistic of the quantity", [str(f.asked) for f in found], along),
        "statistic_name": Described("kind of statistic", [f.asked.name for f in found], along),
        "statistic_at": Described("threshold or probability", [f.asked.at for f in found], along),
        "statistic_value": Described("estimated statistic", [f.value for f in found], along),
        "statistic_rmse": Described("its root mean square error", [f.rmse for f in found], along),
        "statistic_bandwidth": Described(
            "half-width of the smooth step; 0 for none", [f.bandwidth for f in found], along
        ),
        "statistic_unsmoothed_rmse": Described(
            "its error if a spike of probability hides within the bandwidth",
            [max(f.rmse, f.unsmoothed_rmse) for f in found],
            along,
        ),
        "x": Described("value of the quantity", x, ("x",)),
        "cdf": Described("probability that the quantity is at most x", cdf, ("x",)),
        "cdf_rmse": Described("root mean square error of the CDF", errors, ("x",)),
    }


def with_few_curves(points: Sequence[Variables]) -> Sequence[Variables]:
    """Each point of a grid has its own values of x, so their CDFs grow like its size squared."""
    if len(points) <= _MOST_CURVES:
        return points
    return [{name: x for name, x in point.items() if x.dims != ("x",)} for point in points]


def record(data: Values) -> dict[str, Any]:
    """A point of a grid leaves out those that only other points have."""
    found = [row for row in rows(data, _COLUMNS) if row["name"]]
    return {"statistics": found} if found else {}


def label(row: Mapping[str, Any]) -> str:
    return str(Statistic(row["name"], math.nan if row["at"] is None else row["at"], math.nan))


def records(point: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for the mean, and one for each statistic."""
    mean = {"name": "mean", "at": None, "value": point["price"], "rmse": point["rmse"]}
    return [mean, *({key: x[key] for key in _KEYS} for x in point["statistics"])]


def columns(point: Mapping[str, Any]) -> dict[str, float | None]:
    """For a table that has a row for each point of a grid."""
    found = point.get("statistics", ())
    return {
        f"{label(x)} {key}".replace(" ", "_"): x[key] for x in found for key in ("value", "rmse")
    }


def cells(result: Mapping[str, Any]) -> dict[str, str]:
    return {label(x): text.with_error(x["value"], x["rmse"]) for x in result.get("statistics", ())}


def summary(result: Mapping[str, Any]) -> str:
    """To follow that of the mean; nothing if there are no statistics."""
    rows = zip(cells(result).items(), result.get("statistics", ()), strict=True)
    found = [(name, cell + _assumed(row)) for (name, cell), row in rows]
    return f"\n\n{text.facts(found)}" if found else ""


def _assumed(row: Mapping[str, Any]) -> str:
    if not row.get("bandwidth") or row["unsmoothed_rmse"] is None:
        return ""
    error, width = (text.number(row[key], 2) for key in ("unsmoothed_rmse", "bandwidth"))
    return f" (smoothed; ± {error} if a spike hides within {width} of the threshold)"
