"""Are the statistics' errors true, and what do the levels save?

python -m benchmarks.quantiles [--seeds 200] [CASE ...]
python -m benchmarks.quantiles --savings
"""

import argparse
import sys

import numpy as np

from benchmarks import distributions
from benchmarks.distributions import CALL, GBM, call_law, rod, rod_law
from mlmc_dist.core.ledger import RunState
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda

MOST_RMSE = 1.15
ROD = {"kind": "levels", "sample": rod}
ROD_ASKED = [("variance", None), ("exceedance", 1.5), ("quantile", 0.95), ("shortfall", 0.975)]
CALL_ASKED = [("variance", None), ("exceedance", 20), ("quantile", 0.95), ("shortfall", 0.975)]


def meshes(levels):
    """The rod on so many meshes, the finest being the target. Its cost is its cells."""
    return {**ROD, "costs": [2 ** (level + 1) for level in range(levels)], "batch": 2**16}


CASES = {
    "rod": ({"model": ROD}, rod_law, ROD_ASKED, (0.002, 0.0007, 0.008, 0.02)),
    "rod-costs": ({"model": meshes(7)}, rod_law, ROD_ASKED, (0.008, 0.003, 0.03, 0.06)),
    "rod-loose": ({"model": meshes(7)}, rod_law, [("quantile", 0.95)], (0.1,)),
    "call": ({"model": GBM, "contract": CALL}, call_law, CALL_ASKED, (2, 0.002, 0.2, 0.3)),
    "call-euler": (
        {"model": GBM, "contract": CALL, "method": {"scheme": "euler"}},
        call_law,
        CALL_ASKED,
        (2, 0.002, 0.2, 0.3),
    ),
    "call-atom": (
        {"model": GBM, "contract": CALL, "method": {"scheme": "milstein"}},
        call_law,
        [("exceedance", 0), ("quantile", 0.45), ("shortfall", 0.2)],
        (0.004, 0.2, 0.1),
    ),
    "ledge": (
        {"model": {"kind": "levels", "sample": distributions.ledge}},
        distributions.ledge_law,
        [("exceedance", 0), ("quantile", 0.8)],
        (0.002, 0.005),
    ),
    "powers": (
        {"model": {**meshes(1), "sample": distributions.powers, "costs": [1, 10, 100, 1e3, 1e4]}},
        distributions.powers_law,
        [("variance", None), ("exceedance", 0.5), ("quantile", 0.9), ("shortfall", 0.9)],
        (0.002, 0.01, 0.02, 0.02),
    ),
}
TIGHT = (4e-4, 1e-4, 1e-3, 3e-3)


def run(job, name, at, rmse, seed=0):
    """The statistic, its stated error, the cost and the status, without a cluster."""
    asked = {name: True} if at is None else {f"{name}s": [at]}
    study = load_job({**job, "seed": seed, "statistics": {**asked, "rmse": rmse}}).study()
    agenda = Agenda(study.lanes, state := RunState())
    while pieces := agenda.take(1):
        for piece in pieces:
            piece.record(piece.work())
    found = {key: described.values for key, described in study.report(state).items()}
    converged = found["status"] == "converged"
    return found["statistic_value"][0], found["statistic_rmse"][0], found["cost"], converged


def calibrate(names, seeds):
    print(
        "| Case | Statistic | Asked | Realised | Stated | Bias | Worst | Converged | Cost |",
        end=" ",
    )
    print("Costliest / cheapest |")
    print("|---" * 10 + "|")
    worst = 0.0
    for case in names:
        job, law, asked, targets = CASES[case]
        for (name, at), rmse in zip(asked, targets, strict=True):
            runs = [run(job, name, at, rmse, seed) for seed in range(seeds)]
            values, stated, costs, converged = np.array(runs).T
            errors = (values - getattr(law(), name)(at)) / rmse
            worst = max(worst, realised := np.sqrt(np.mean(errors**2)))
            print(
                f"| {case} | {name} {'' if at is None else at} | {rmse:g} | {realised:.2f} | "
                f"{np.sqrt(np.mean(stated**2)) / rmse:.2f} | {errors.mean():+.2f} | "
                f"{abs(errors).max():.1f} | {converged.mean():.0%} | {costs.mean():.1e} | "
                f"{costs.max() / costs.min():.2g} |",
                flush=True,
            )
    return worst <= MOST_RMSE


def single_level_variance(law, name, at):
    """Of one sample of the statistic's influence function."""
    if name == "variance":
        mean = law.mean()
        return mean**4 + law.beyond(0, lambda x: 4 * (x - mean) ** 3) - law.variance() ** 2
    if name == "exceedance":
        return law.exceedance(at) * (1 - law.exceedance(at))
    if name == "quantile":
        return at * (1 - at) * ((law.quantile(at + 1e-3) - law.quantile(at - 1e-3)) / 2e-3) ** 2
    q = law.quantile(at)
    return (law.beyond(q, lambda x: 2 * (x - q)) - law.beyond(q) ** 2) / (1 - at) ** 2


def single_level_cost(name, at, rmse, cells=None):
    """With just as many samples as theory asks: on so many cells, or else on the cheapest mesh
    that can reach the rmse. Its bias falls like h², and comes from the laws of two meshes."""
    variance = single_level_variance(rod_law(), name, at)
    if cells:
        return cells * variance / rmse**2
    gap = getattr(rod_law(8), name)(at) - getattr(rod_law(16), name)(at)
    biases = {2**k: gap * 4 / 3 * (8 / 2**k) ** 2 for k in range(1, 12)}
    return min(n * variance / (rmse**2 - b**2) for n, b in biases.items() if abs(b) < rmse)


def savings():
    """In cells. Without `costs` the run counts half of a fine mesh's, and none of a coarse one's,
    so both are counted here."""
    print("| Statistic | rmse | Meshes | Error | Cost | Single level | Saving |")
    print("|---|---|---|---|---|---|---|")
    for label, model, cells in ("ten listed", meshes(10), 1024), ("unlisted", ROD, None):
        for (name, at), rmse in zip(ROD_ASKED, TIGHT, strict=True):
            spent = []

            def counting(fine, coarse, samples, rng, spent=spent):
                spent.append(samples * sum(2 ** (k + 1) for k in (fine, coarse) if k is not None))
                return rod(fine, coarse, samples, rng)

            value = run({"model": model | {"sample": counting}}, name, at, rmse)[0]
            single = single_level_cost(name, at, rmse, cells)
            error = value - getattr(rod_law(), name)(at)
            print(
                f"| {name} {at or ''} | {rmse:g} | {label} | {error:+.1e} | {sum(spent):.1e} | "
                f"{single:.1e} | {single / sum(spent):.2g} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--savings", action="store_true")
    options = parser.parse_args()
    if options.savings:
        savings()
    elif not calibrate(options.cases, options.seeds):
        sys.exit(f"A realised rmse is over {MOST_RMSE} times the one asked for.")
