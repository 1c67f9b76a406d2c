"""A sweep's estimators, in order of variance."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import LogLocator, MaxNLocator

from mlmc_dist.results.plot import canvas
from mlmc_dist.results.plot.canvas import Panels

_OTHER, _BEST, _MLMC = "#7fa6c9", "tab:green", "tab:red"


def sweep(data: xr.Dataset, axes: Panels | None = None) -> list[Axes]:
    """The ranked variances on the first of two axes, and each estimator's levels on the second."""
    canvas.require(data, "estimator", "a sweep")
    if keys := canvas.grid_keys(data):
        raise ValueError(f"This plot shows one sweep. Select a value of {keys[0]} with sel.")
    above, below = found = canvas.panels(
        axes, 2, 1, figsize=(8, 4.6), sharex=True, height_ratios=(2.4, 1)
    )
    ranked = data.isel(estimator=(data["variance"] > 0).values).sortby("variance")
    variances, names = ranked["variance"].values, ranked["estimator"].values
    used = (ranked["samples"] > 0).transpose("level", "estimator").values
    ranks, shades = np.arange(1, len(names) + 1), used.astype(int)
    above.plot(ranks, variances, "o", color=_OTHER, markersize=3)
    full = np.flatnonzero(used.all(axis=0)).tolist()
    marks = [(k, _MLMC, 3, f"MLMC, with every level (rank {k + 1})") for k in full]
    marks += [(0, _BEST, 2, f"best, with levels {name}") for name in names[:1]]
    if (standard := data["standard_mc_variance"].item()) > 0:
        above.axhline(standard, color="0.25", linestyle="--", label=f"standard MC: {standard:.2e}")
    for k, color, shade, label in marks:
        above.plot(k + 1, variances[k], "D", color=color, label=f"{label}: {variances[k]:.2e}")
        above.axhline(variances[k], color=color, linewidth=0.6, alpha=0.6)
        shades[:, k] *= shade
    above.set(yscale="log", ylabel="variance at equal cost")
    if above.get_ylim()[1] < 1e3 * above.get_ylim()[0]:
        above.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        above.yaxis.set_major_formatter("{x:.0e}")
        above.yaxis.set_minor_formatter("")
    canvas.finish(above)
    _draw_levels(below, data["level"].values, shades)
    margin = 0.5 + len(names) / 100
    for ax in found:
        ax.set_xlim(1 - margin, max(1, len(names)) + margin)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return found


def _draw_levels(ax: Axes, levels: np.ndarray, shades: np.ndarray) -> None:
    """A cell is filled where the estimator of that rank uses that level."""
    count = shades.shape[1]
    ax.set(xlabel="estimator, by rank", ylabel="levels used")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.pcolormesh(
        np.arange(count + 1) + 0.5,
        np.arange(levels[0], levels[-1] + 2) - 0.5,
        shades,
        cmap=ListedColormap(["white", _OTHER, _BEST, _MLMC]),
        vmin=0,
        vmax=3,
        edgecolors="white" if count <= 256 else "none",
        linewidth=0.3,
    )
