"""Giles' panels: what each level holds, and what the levels cost."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from mlmc_dist.estimators.variance import BEYOND_DOUBT
from mlmc_dist.results.plot import canvas
from mlmc_dist.results.plot.canvas import Panels, positive
from mlmc_dist.results.variables import NO_LEVEL

_NEEDED = "the levels of one estimator"
_TARGETS = ("method.rmse", "method.half_width")
_PAYOFF, _CORRECTION = r"$P_\ell$", r"$P_\ell - P_{\ell-1}$"


def convergence(data: xr.Dataset, axes: Panels | None = None) -> list[Axes]:
    """Variance, mean, kurtosis and consistency by level, on four axes. A grid has a line a point.

    Dashed lines are the payoff's, and solid ones the correction's.
    """
    canvas.require(data, "fine_variance", _NEEDED)
    variance, mean, kurtosis, consistency = found = canvas.panels(axes, 2, 2)
    for ax in (variance, mean):
        ax.set_yscale("log")
    few = data["status"].size <= canvas.FEW_POINTS
    for k, (label, point) in enumerate(canvas.points(data)):
        levels = point.isel(level=point["samples"].values > 0)
        steps = levels.isel(level=levels["coarse"].values != NO_LEVEL)
        solid: dict[str, Any] = {"color": f"C{k}", "marker": "o", "markersize": 4}
        dashed = {**solid, "linestyle": "--", "markerfacecolor": "none"}
        for ax, name, rate in ((variance, "variance", "beta"), (mean, "mean", "alpha")):
            own = ", ".join(filter(None, [label or _CORRECTION, _rate(point, rate)])) if few else ""
            payoff, correction = abs(levels[f"fine_{name}"]), abs(steps[f"level_{name}"])
            ax.plot(levels["level"], positive(payoff), label="" if k else _PAYOFF, **dashed)
            ax.plot(steps["level"], positive(correction), label=own, **solid)
        kurtosis.plot(steps["level"], steps["level_kurtosis"], **solid)
        consistency.plot(steps["level"], steps["consistency"], label="" if few else label, **solid)
    consistency.axhline(BEYOND_DOUBT, color="grey", linestyle=":", label="limit of chance")
    for ax in (kurtosis, consistency):
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    titles = "variance", "|mean|", "kurtosis", "consistency, in standard errors"
    for ax, title in zip(found, titles, strict=True):
        canvas.by_level(ax, title)
    return found


def cost(data: xr.Dataset, axes: Panels | None = None) -> list[Axes]:
    """Samples by level, and ε²·cost beside that of standard Monte Carlo, on two axes.

    A grid over `method.rmse` gives Giles' curves. Otherwise ε is the error that the run reached.
    """
    canvas.require(data, "standard_mc_cost", _NEEDED)
    if "component" in data.dims:
        data = data.assign({name: data[name].max("component") for name in ("rmse", "std_error")})
    samples, scaled = found = canvas.panels(axes, 1, 2)
    samples.set_yscale("log")
    scaled.set(xscale="log", yscale="log", xlabel="accuracy ε", ylabel="ε² × cost")
    few = data["status"].size <= canvas.FEW_POINTS
    target = next((key for key in _TARGETS if key in data.dims), None)
    for label, point in canvas.points(data):
        label = label if few or target else ""
        samples.plot(point["level"], positive(point["samples"]), "o-", markersize=4, label=label)
    canvas.by_level(samples, "samples")
    for k, (label, line) in enumerate(canvas.points(data, keep=target)):
        line = line.sortby(target) if target else line
        error = line[target] if target else positive(line["rmse"].fillna(line["std_error"]))
        multilevel, standard = (positive(error**2 * line[x]) for x in ("cost", "standard_mc_cost"))
        name = "standard MC" if not k and standard.notnull().any() else ""
        scaled.plot(error, standard, "s--", color=f"C{k}", markerfacecolor="none", label=name)
        scaled.plot(error, multilevel, "o-", color=f"C{k}", label=label or "multilevel")
    if target:
        scaled.set_xticks(data[target].values, [f"{x:g}" for x in data[target].values])
    else:
        left, right = scaled.get_xlim()
        scaled.set_xlim(left / 3, right * 3)
        scaled.xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=6))
        scaled.xaxis.set_major_formatter("{x:g}")
    scaled.set_xticks([], minor=True)
    canvas.finish(scaled)
    return found


def _rate(point: xr.Dataset, name: str) -> str:
    return rf"$\{name}$ = {point[name].item():.2f}" if point[name].notnull() else ""
