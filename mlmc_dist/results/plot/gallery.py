"""Every plot that suits a result, as picture files."""

import json
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes

from mlmc_dist.results import plot
from mlmc_dist.results.plot import canvas
from mlmc_dist.results.variables import DONE


def save(data: xr.Dataset, folder: Path) -> Iterator[Path]:
    for name, place, ax in _drawn(data):
        figure = ax.get_figure(root=True)
        assert figure is not None
        figure.suptitle(", ".join(filter(None, [_title(data), place])))
        figure.savefig(path := folder / f"{name}.png", dpi=130)
        pyplot.close(figure)
        yield path


def _drawn(data: xr.Dataset) -> Iterator[tuple[str, str, Axes]]:
    """Names, places in the grid, and axes. What is drawn for each point needs a small grid."""
    keys, points = canvas.grid_keys(data), data["status"].size
    is_vector = "component" in data.dims
    if keys and not is_vector:
        yield "curves", "", plot.curves(data)
    if len(keys) == 2 and not is_vector and min(data["status"].shape) > 1:
        yield "surface", "", plot.surface(data)
    if "lower" in data:
        yield "bounds", "", plot.bounds(data)
    if points > canvas.MOST_POINTS:
        return
    if is_vector:
        yield "vector", "", plot.vector(data)
    if data.sizes.get("x"):
        yield "cdf", "", plot.cdf(data)
    if "exposure" in data:
        yield "exposures", "", plot.exposures(data)
    if "boundary" in data:
        yield "boundary", "", plot.boundary(data)
    if "estimator" in data.dims:
        for k, (place, point) in enumerate(canvas.points(data), 1):
            yield f"sweep-{k}" if keys else "sweep", place, plot.sweep(point)[0]
    elif data.sizes["level"] > 1 or "lower" not in data:
        yield "convergence", "", plot.convergence(data)[0]
        yield "cost", "", plot.cost(data)[0]


def _title(data: xr.Dataset) -> str:
    job, status = json.loads(data.attrs["job"]), data.attrs["status"]
    varied = job.get("grid") or {}
    model, *contract = (
        None if {table, f"{table}.{key}"} & set(varied) else (job.get(table) or {}).get(key)
        for table, key in (("model", "kind"), ("contract", "kind"), ("contract", "right"))
    )
    parts = [" ".join(filter(None, contract)).capitalize(), model and f"{model} model"]
    return ", ".join(filter(None, [*parts, "" if status in DONE else status]))
