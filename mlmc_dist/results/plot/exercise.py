"""Early exercise: the bounds on its price, and its boundary."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from mlmc_dist.results.plot import canvas
from mlmc_dist.results.plot.canvas import Z95

_SIDES = {"lower": "^", "upper": "v"}


def bounds(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The lower and upper bounds, with 95% intervals.

    On a grid they are drawn less the exact price, or else the estimate, so that the gap shows.
    """
    canvas.require(data, "lower", "a contract with early exercise")
    ax = canvas.panel(ax)
    sides = [side for side in _SIDES if data[side].notnull().any()]
    exact = bool(data["reference"].notnull().all())
    centre, name = ("reference", "exact price") if exact else ("price", "estimate")
    if not canvas.grid_keys(data):
        for k, side in enumerate(sides):
            ax.errorbar(k, data[side], Z95 * data[f"{side}_std_error"], fmt=_SIDES[side], capsize=5)
        ax.axhline(data[centre].item(), color="0.25", linestyle="--", label=name)
        ax.set_xticks(range(len(sides)), [f"{side} bound" for side in sides])
        ax.set(xlim=(-0.5, max(1, len(sides)) - 0.5), ylabel="price, with 95% interval")
        ax.ticklabel_format(axis="y", useOffset=False)
        return canvas.finish(ax)
    key = canvas.longest_key(data)
    x = canvas.positions(ax.xaxis, data[key])
    lines = [(side, *line) for line in canvas.points(data, keep=key) for side in sides]
    for k, (side, label, line) in enumerate(lines):
        gap, error = line[side] - line[centre], Z95 * line[f"{side}_std_error"]
        ax.update_datalim(np.column_stack([np.tile(x, 2), np.r_[gap - error, gap + error]]))
        shift = min(6, 30 / len(lines)) * (k - (len(lines) - 1) / 2)  # so that bars do not overlap
        ax.errorbar(
            *(x, gap, error),
            fmt=_SIDES[side],
            label=f"{side} bound {label}".strip(),
            transform=offset_copy(ax.transData, ax.get_figure(root=True), shift, units="points"),
        )
    ax.axhline(0, color="0.25", linestyle="--")
    ax.autoscale_view()
    ax.set_ylabel(f"bound − {name}")
    return canvas.finish(ax)


def boundary(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The asset's price at which the fitted policy starts to exercise, date by date."""
    canvas.require(data, "boundary", "an exercise policy on one asset")
    ax = canvas.panel(ax)
    for label, point in canvas.points(data):
        known = point["boundary"].dropna("time")
        ax.plot(known["time"], known, marker="o" if known.size <= 60 else "", label=label)
    ax.set(xlabel="time, in years", ylabel="price at which exercise starts")
    return canvas.finish(ax)
