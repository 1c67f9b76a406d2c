"""What the plots share: their axes, and the points of a grid that they draw."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mlmc_dist.core.arrays import Doubles

Panels = Sequence[Axes] | np.ndarray[Any, Any]

Z95 = 1.96
FEW_POINTS = 5
"""So many lines can be named inside their axes."""
MOST_POINTS = 10
"""So many can be told apart by colour."""


def panel(ax: Axes | None, **options: Any) -> Axes:
    if ax is None:
        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained", **options)
    return ax


def panels(axes: Panels | None, rows: int, columns: int, **options: Any) -> list[Axes]:
    if axes is None:
        options = {"figsize": (4.5 * columns, 3.3 * rows), "layout": "constrained", **options}
        _, axes = pyplot.subplots(rows, columns, **options)
    flat = list(np.array(axes, object).flat)
    if len(flat) != rows * columns:
        raise ValueError(f"This plot needs {rows * columns} axes, and was given {len(flat)}.")
    return flat


def require(data: xr.Dataset, name: str, needed: str) -> None:
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"A plot needs a result, not {type(data).__name__}. For a store, use md.open."
        )
    if name not in data.variables:
        raise ValueError(f"This plot needs {needed}, and the dataset has no {name}.")


def quantity(data: xr.Dataset) -> str:
    """What the estimate is of."""
    risks = set(data["risk_kind"].values.flat) if "risk_kind" in data else set()
    return "value" if "value" in data else risks.pop() if len(risks) == 1 else "price"


def grid_keys(data: xr.Dataset) -> list[Hashable]:
    return list(data["status"].dims)


def longest_key(data: xr.Dataset) -> Hashable:
    """The key to draw along: one with numbers for values if there is any."""
    return max(grid_keys(data), key=lambda key: (data[key].dtype.kind in "if", data.sizes[key]))


def points(data: xr.Dataset, keep: Hashable = None) -> Iterator[tuple[str, xr.Dataset]]:
    """Each point of the grid, or each line along the key `keep`, with a label. No grid is one."""
    keys = [key for key in grid_keys(data) if key != keep]
    for place in np.ndindex(*(data.sizes[key] for key in keys)):
        point = data.isel(dict(zip(keys, place, strict=True)))
        yield ", ".join(f"{short(key)} {_value(point[key].item())}" for key in keys), point


def short(key: Hashable) -> str:
    return str(key).rpartition(".")[2]


def positions(axis: Any, labels: xr.DataArray) -> Doubles:
    """Where a key's values lie on an axis, which is named for it. Names are evenly spaced."""
    axis.set_label_text(str(labels.name))
    if labels.dtype.kind in "if":
        return labels.values.astype(np.float64)
    axis.set_ticks(range(labels.size), [str(label) for label in labels.values])
    return np.arange(labels.size, dtype=np.float64)


def positive(values: xr.DataArray) -> xr.DataArray:
    """For a logarithmic axis."""
    return values.where(values > 0)


def by_level(ax: Axes, title: str) -> None:
    ax.set(xlabel="level", ylabel=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish(ax)


def finish(ax: Axes) -> Axes:
    ax.grid(alpha=0.25)
    labels = len(ax.get_legend_handles_labels()[1])
    if FEW_POINTS + 1 < labels <= MOST_POINTS + 1:  # one more than the points, for a line's style
        ax.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    elif 0 < labels <= FEW_POINTS + 1:
        ax.legend(fontsize="small", framealpha=0.6)
    return ax


def _value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
