"""The `grid` table of a job: a list of values for each of some keys."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import is_list, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.job.tables import Table, flatten, storable

_MOST_POINTS = 10_000

Grid = dict[str, tuple[Any, ...]]


def places(grid: Grid) -> Iterator[Table]:
    """Every combination, the last key changing fastest."""
    return (dict(zip(grid, at, strict=True)) for at in itertools.product(*grid.values()))


def read_grid(table: Any) -> Grid:
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise JobError(f"grid is {show(table)}, but must be a table. Start it with [grid].")
    grid = tidy(dict(flatten(table)), "grid")
    for key, values in grid.items():
        if key.split(".")[0] == "grid" or not (is_list(values) and len(values)):
            remedy = 'Give each key of the job a list, as in "contract.strike" = [90, 100].'
            raise JobError(
                f"grid.{key} is {show(values)}, which is no list of its values. {remedy}"
            )
    if (points := math.prod(map(len, grid.values()))) > _MOST_POINTS:
        raise JobError(
            f"grid is {points:,} points, and may have {_MOST_POINTS:,}. Split it into several jobs."
        )
    return {key: tuple(values) for key, values in grid.items()}


def as_read(grid: Grid, points: Sequence[Settings]) -> Grid:
    """The grid with each value as its point read it, so that "5%" and 0.05 are the same job."""
    clean, stride = {}, len(points)
    for key, values in grid.items():
        stride //= len(values)
        clean[key] = tuple(_value_at(points[k * stride], key) for k in range(len(values)))
        labels = [repr(storable(value)) for value in clean[key]]
        if len(set(labels)) < len(labels):
            raise JobError(f"grid.{key} is {show(values)}, which repeats a value. Give each once.")
    if len({_value_at(point, "method.kind") == "sweep" for point in points}) > 1:
        raise JobError(
            "grid mixes a sweep with other methods, whose results differ in shape. Run it apart."
        )
    return clean


def _value_at(job: Settings, key: str) -> Any:
    value: Any = job
    for name in key.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value
