"""A result's main table as CSV, with the values of its JSON at full precision."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from mlmc_dist.results import components, statistics
from mlmc_dist.results.report import named_points
from mlmc_dist.results.sweep import label

Row = dict[str, Any]


def csv_table(data: xr.Dataset) -> str:
    """A row for each estimator of a sweep, each trade of a book, each component of a vector, each
    point of a grid, each exposure or statistic, or each level of one price.

    Early exercise has one row, with its bounds. What is not known is left empty.
    """
    rows = list[Row]()
    for point in named_points(data):
        if "estimators" in point:
            rows += [{**point.get("at", {}), **row} for row in _estimators(point)]
        elif "exposures" in point and "at" not in point:
            rows += point["exposures"]
        elif "statistics" in point and not point.keys() & {"at", "trades"}:
            rows += statistics.records(point)
        elif "trades" in point:
            rows += [{**point.get("at", {}), **_as_text(row)} for row in point["trades"]]
        elif components.is_vector(point):
            rows += [{**point.get("at", {}), **row} for row in components.records(point)]
        elif "at" in point or "lower" in point:
            rows.append({**point.pop("at", {}), **dict(_scalars(point))})
            rows[-1] |= statistics.columns(point)
        else:
            rows += point["levels"]
    text = io.StringIO()
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = sorted(keys, key=lambda key: _is_recent(key) or (key == "value" and "price" in keys))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _is_recent(column: str) -> bool:
    """Release 0.1.0 lacked it. It comes last, since scripts may read columns by their places."""
    return bool(re.fullmatch(r"sampled|outputs_.+_(bias|rmse)", column))


def _as_text(trade: Row) -> Row:
    """A spreadsheet takes a cell that starts so for a formula, unless an apostrophe comes first."""
    is_formula = trade["id"].startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠"))
    return {**trade, "id": f"'{trade['id']}"} if is_formula else trade


def _estimators(sweep: Mapping[str, Any]) -> Iterator[Row]:
    for one in sweep["estimators"]:
        samples = zip(one["levels"], one["samples"], strict=True)
        counts = dict.fromkeys(range(one["levels"][0], one["levels"][-1] + 1), 0) | dict(samples)
        named = {f"samples_{level}": count for level, count in counts.items()}
        yield {"estimator": label(one["levels"]), **dict(_scalars(one)), **named}
    yield {
        "estimator": "standard MC",
        **{x: sweep["standard_mc"][x] for x in ("price", "variance")},
    }


def _scalars(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _scalars(value, f"{prefix}{key}_")
        elif not isinstance(value, list):
            yield prefix + key, value
