"""The exposure profile of a CVA."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mlmc_dist.results.plot import canvas
from mlmc_dist.results.plot.canvas import Z95


def exposures(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The discounted expected exposure by time, in a 95% band, for each point of any grid."""
    canvas.require(data, "exposure", 'a result with risk.kind "cva"')
    ax = canvas.panel(ax)
    for k, (label, point) in enumerate(canvas.points(data)):
        own = point["exposure"].notnull().values
        time, value, error, bias = (
            point[name].values[own]
            for name in ("time", "exposure", "exposure_std_error", "exposure_bias")
        )
        band = Z95 * np.hypot(error, np.nan_to_num(bias))
        ax.plot(time, value, "o-", color=f"C{k}", markersize=3, label=label)
        ax.fill_between(time, value - band, value + band, color=f"C{k}", alpha=0.25, linewidth=0)
    ax.set(xlabel="years", ylabel="discounted expected exposure, with 95% band")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    return canvas.finish(ax)
