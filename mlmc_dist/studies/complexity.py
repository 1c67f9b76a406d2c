"""What four of the papers measure: how the cost grows as the accuracy ε tightens."""

import numpy as np
import xarray as xr

from mlmc_dist.studies.markdown import scientific, table, times, with_error

ACCURACY = "method.rmse"


def tightest(runs: xr.Dataset) -> xr.Dataset:
    return runs.sel({ACCURACY: runs[ACCURACY].min()})


def saving(run: xr.Dataset) -> float:
    """Against standard Monte Carlo with the same bias and variance."""
    return float(run["standard_mc_cost"] / run["cost"])


def growth(runs: xr.Dataset, cost: str = "cost") -> str:
    """The power of ε that best fits a cost."""
    slope, _ = np.polyfit(np.log(runs[ACCURACY].values), np.log(runs[cost].values), 1)
    return f"ε^{slope:.1f}"


def finest_level(run: xr.Dataset) -> int:
    return int(run["level"].where(run["samples"] > 0).max())


def by_accuracy(runs: xr.Dataset) -> str:
    """The numbers behind a figure of samples and costs."""

    def row(run: xr.Dataset) -> list[str]:
        accuracy = float(run[ACCURACY])
        return [
            f"{accuracy:g}",
            with_error(run["price"], run["rmse"]),
            str(finest_level(run)),
            *(scientific(accuracy**2 * run[cost]) for cost in ("cost", "standard_mc_cost")),
            times(saving(run)),
        ]

    header = ["ε", "price ± rmse", "finest level", "ε²·cost", "standard MC's", "saving"]
    return table(header, (row(runs.sel({ACCURACY: one})) for one in runs[ACCURACY].values))


def exact_price(runs: xr.Dataset) -> str:
    exact = float(tightest(runs)["reference"])
    return f"The exact price is {exact:.6g}." if np.isfinite(exact) else ""
