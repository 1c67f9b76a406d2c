"""Chapter 3 of Jain's dissertation: a European call by Euler steps."""

import math
from collections.abc import Iterator

import xarray as xr

import mlmc_dist as md
from mlmc_dist.studies import complexity
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.complexity import ACCURACY
from mlmc_dist.studies.markdown import notes, prose, section, table, times, with_error

_CALL = {
    "model": {"kind": "gbm", "spot": 1, "rate": 0.05, "volatility": 0.2},
    "contract": {"kind": "european", "right": "call", "strike": 1, "maturity": 1},
}
_REFINEMENT = 4
_STEPPING = {"scheme": "euler", "refinement": _REFINEMENT}
_PRINTED = {  # by ε: the multilevel price, the standard one, and the ratio of their times
    1e-3: (0.10438, 0.10468, 1.20823),
    5e-4: (0.10449, 0.10433, 2.59685),
    2e-4: (0.10453, 0.10452, 11.80358),
    1e-4: (0.10447, 0.10450, 13.43637),
    5e-5: (0.10448, 0.10447, 13.64791),
}


def reproduce(bench: Bench) -> Iterator[str]:
    fixed = {"kind": "convergence", "finest_level": 4, "samples": bench.size(2e6, 5e4)}
    levels = bench.run("call-levels", {**_CALL, "seed": 1, "method": _STEPPING | fixed})
    accuracies, seeds = list(_PRINTED)[: bench.size(5, 3)], list(range(bench.size(10, 2)))
    adaptive = {"kind": "mlmc", "algorithm": "giles-2008", "pilot": 10_000, "coarsest_level": 0}
    grid = {"seed": seeds, ACCURACY: accuracies}
    runs = bench.run("call-ml", {**_CALL, "method": _STEPPING | adaptive, "grid": grid})
    yield _figures(bench, levels, runs.isel(seed=0))
    prices, ratios, exact = [], [], float(levels["reference"])
    for accuracy in accuracies:
        multilevel, (*printed, ratio) = runs.sel({ACCURACY: accuracy}), _PRINTED[accuracy]
        standard = _standard(bench, multilevel, levels)
        pairs = zip(printed, (multilevel, standard), strict=True)
        cells = (cell for theirs, ours in pairs for cell in (f"{theirs:.5f}", _average(ours)))
        prices.append([f"{accuracy:g}", *cells])
        ours = standard["cost"].sum() / multilevel["cost"].sum()
        ratios.append([f"{accuracy:g}", times(ratio), times(ours)])
    yield section(
        "Table 3.1: the call's price",
        prose(
            f"Means of {len(seeds)} runs, with their standard errors; each also has a bias of up "
            f"to ε/√2. The exact price is printed as 0.10451, and is {exact:.6f}."
        ),
        table(["ε", "ML printed", "ML ours", "MC printed", "MC ours"], prices),
    )
    yield section(
        "Table 3.2: standard Monte Carlo's cost over the multilevel cost",
        table(["ε", "printed, in time", "ours, in steps"], ratios),
        notes(
            "The paper times MATLAB, and we count fine time steps. Those leave out the coarse "
            "paths and the payoffs, which weigh more in the multilevel run."
        ),
    )


def _figures(bench: Bench, levels: xr.Dataset, runs: xr.Dataset) -> str:
    with bench.figure("figure-3", 3, 2) as axes:
        md.plot.convergence(levels, axes[:2])
        md.plot.cost(runs, axes[2])
    claims = [
        ["β, the order of the variance", "about 1", f"{float(levels['beta']):.2f}"],
        ["α, the order of the mean", "1", f"{float(levels['alpha']):.2f}"],
        ["cost grows like", "ε^-2 (log ε)²", complexity.growth(runs)],
        ["standard MC's grows like", "ε^-3", complexity.growth(runs, "standard_mc_cost")],
    ]
    return section(
        "Figures 3.1 and 3.2: a European call",
        "S0 = K = T = 1, r = 0.05 and σ = 0.2, by Euler steps with M = 4.",
        bench.picture("figure-3", "Convergence and cost"),
        table(["as the text has it", "printed", "ours"], claims),
        notes(
            "Pilots of 10,000 samples a level swell the loosest runs, and so flatten the powers."
        ),
    )


def _standard(bench: Bench, multilevel: xr.Dataset, levels: xr.Dataset) -> xr.Dataset:
    """2 V/ε² paths, on the finest level that the median multilevel run reached."""
    accuracy, seeds = float(multilevel[ACCURACY]), multilevel["seed"].values.tolist()
    reached = sorted(complexity.finest_level(multilevel.sel(seed=seed)) for seed in seeds)
    level = reached[len(reached) // 2]
    variance = float(levels["fine_variance"].sel(level=level, method="nearest"))
    method = {"kind": "mc", "scheme": "euler", "steps": _REFINEMENT**level}
    method["samples"] = math.ceil(2 * variance / accuracy**2)
    return bench.run(f"call-mc-{accuracy:g}", {**_CALL, "method": method, "grid": {"seed": seeds}})


def _average(runs: xr.Dataset) -> str:
    error = math.sqrt(float((runs["std_error"] ** 2).sum())) / runs.sizes["seed"]
    return with_error(runs["price"].mean(), error)
