"""Curves with their 95% bands: the CDF of a quantity, and the mean of a vector."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mlmc_dist.results.plot import canvas
from mlmc_dist.results.plot.canvas import Z95

_FEW_COMPONENTS = 12  # which may be unrelated numbers, and are not joined


def cdf(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The CDF in its pointwise 95% band, with the quantiles and exceedances that were asked for."""
    canvas.require(data, "cdf", "a job with [statistics], on a grid of at most 100 points")
    ax = canvas.panel(ax)
    for k, (label, point) in enumerate(canvas.points(data)):
        known, color = point["cdf"].notnull().values, f"C{k}"
        x, chance, error = (point[name].values[known] for name in ("x", "cdf", "cdf_rmse"))
        low, high = (np.clip(chance + sign * Z95 * error, 0, 1) for sign in (-1, 1))
        ax.plot(x, chance, color=color, linewidth=1, label=label)
        ax.fill_between(x, low, high, color=color, alpha=0.3, linewidth=0)
        _mark(ax, point, color, is_named=k == 0)
    is_loss = "risk_kind" in data
    quantity = "value" if "value" in data else "loss" if is_loss else "discounted payoff"
    ax.set(xlabel=quantity, ylabel="probability of at most this, with 95% band")
    return canvas.finish(ax)


def vector(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The mean of each component of a vector, in a 95% band that allows for the bias."""
    canvas.require(data, "component", "a model that returns a vector")
    ax, x = canvas.panel(ax), data["component"].values
    for k, (label, point) in enumerate(canvas.points(data)):
        value, band = point["price"].values, Z95 * point["rmse"].fillna(point["std_error"]).values
        if len(x) <= _FEW_COMPONENTS:
            ax.errorbar(x, value, band, fmt="o", color=f"C{k}", capsize=4, label=label)
            ax.set_xticks(x)
        else:
            ax.plot(x, value, color=f"C{k}", linewidth=1, label=label)
            ax.fill_between(x, value - band, value + band, color=f"C{k}", alpha=0.3, linewidth=0)
    ax.set(xlabel="component", ylabel="value, with 95% band")
    return canvas.finish(ax)


def _mark(ax: Axes, point: xr.Dataset, color: str, *, is_named: bool) -> None:
    names = point["statistic_name"].values
    at, value, rmse = (point[f"statistic_{key}"].values for key in ("at", "value", "rmse"))
    marks = {
        "quantile": ("o", value, at, "xerr"),
        "exceedance": ("s", at, 1 - value, "yerr"),
        "shortfall": ("^", value, at, "xerr"),
    }
    for name, (marker, x, y, bar) in marks.items():
        if (own := names == name).any():
            bars, label = {bar: Z95 * rmse[own]}, name if is_named else None
            ax.errorbar(x[own], y[own], fmt=marker, color=color, markersize=4, label=label, **bars)
