"""The prices of a grid, as curves or as a surface."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mlmc_dist.results.plot import canvas
from mlmc_dist.results.plot.canvas import Z95


def curves(data: xr.Dataset, ax: Axes | None = None, *, x: str | None = None) -> Axes:
    """The price along the key `x`, in a 95% band, with a curve for each value of the other keys.

    By default `x` is the key with the most values. Crosses mark exact prices.
    """
    canvas.require(data, "price", "prices")
    keys = canvas.grid_keys(data)
    if not keys or x not in (None, *keys):
        has = ", ".join(map(str, keys)) or "none"
        raise ValueError(f"This plot needs a grid over {x or 'some key'}. The dataset has {has}.")
    ax, key, prices = canvas.panel(ax), x or canvas.longest_key(data), _prices(data)
    at = canvas.positions(ax.xaxis, prices[key])
    for k, (label, line) in enumerate(canvas.points(prices, keep=key)):
        price, band, color = line["price"], line["band"], f"C{k}"
        if line[key].dtype.kind in "if":
            ax.plot(at, price, "o-", color=color, markersize=3, label=label)
            ax.fill_between(at, price - band, price + band, color=color, alpha=0.25, linewidth=0)
        else:
            ax.errorbar(at, price, band, fmt="o", color=color, capsize=4, label=label)
    exact, places = xr.broadcast(prices["reference"], prices[key].copy(data=at))
    if exact.notnull().any():
        ax.plot(places.values.ravel(), exact.values.ravel(), "kx", markersize=6, label="exact")
    ax.set_ylabel(f"{canvas.quantity(data)}, with 95% band")
    return canvas.finish(ax)


def surface(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The price over a grid of two keys, between wire frames at the edges of its 95% band.

    `ax` must have been made with projection="3d".
    """
    canvas.require(data, "price", "prices")
    if len(keys := canvas.grid_keys(data)) != 2:
        raise ValueError(
            f"This plot needs a grid over two keys, and the dataset has {len(keys)}. "
            "Select values of any others with sel."
        )
    space: Any = canvas.panel(ax, subplot_kw={"projection": "3d"})
    if space.name != "3d":
        raise ValueError('This plot needs axes that were made with projection="3d".')
    prices = _prices(data)
    axes = zip((space.xaxis, space.yaxis), keys, strict=True)
    x, y = np.meshgrid(*(canvas.positions(axis, prices[key]) for axis, key in axes), indexing="ij")
    price, band = (prices[name].transpose(*keys).values for name in ("price", "band"))
    space.plot_surface(x, y, price, cmap="viridis", alpha=0.75)
    for edge in (price - band, price + band):
        space.plot_wireframe(x, y, edge, color="0.25", linewidth=0.5)
    space.set_zlabel(f"{canvas.quantity(data)}, with 95% band")
    space.locator_params(nbins=5)
    space.set_box_aspect(None, zoom=0.9)
    drawn: Axes = space
    return drawn


def _prices(data: xr.Dataset) -> xr.Dataset:
    """In rising order of each key, with a `band` that allows for the bias where that is known.

    A sweep is shown by its best estimator.
    """
    if "component" in data.dims:
        raise ValueError("This plot needs one number a point. Select a component with sel.")
    if "estimator" in data.dims:
        data = data.isel(estimator=data["variance"].fillna(math.inf).argmin(dim="estimator"))
    band = Z95 * np.sqrt(data["std_error"] ** 2 + data["bias"].fillna(0) ** 2)
    numeric = [key for key in canvas.grid_keys(data) if data[key].dtype.kind in "if"]
    prices = data[["price", "reference", "status"]].assign(band=band)
    return prices.sortby(numeric) if numeric else prices
