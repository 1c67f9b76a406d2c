"""What MLMC saves over standard Monte Carlo at equal bias and variance, in counted steps."""

import mlmc_dist as md
from benchmarks.cases import CASES

# Giles' accuracies, for a spot of 100 where his is 1.
GILES = {"asian-call": 5e-3, "lookback-call": 5e-3, "down-out-call": 5e-3, "digital": 1e-2}


def saving(name, **method):
    case = CASES[name]
    job = {"model": case["model"], "contract": case["contract"], "method": method}
    result = md.run({**job, "grid": {"seed": list(range(9))}}, set={"method.kind": "mlmc"})
    return float((result["standard_mc_cost"] / result["cost"]).median())


def main():
    print("| median of 9 seeds | rmse | default | `giles-2008` |\n|---|--:|--:|--:|")
    for name, rmse in GILES.items():
        ours, his = saving(name, rmse=rmse), saving(name, rmse=rmse, algorithm="giles-2008")
        print(f"| {name} | {rmse:g} | {ours:.0f} | {his:.0f} |")
    for scheme in ("qe", "antithetic", "euler"):
        found = saving("heston-exchange", rmse=0.01, levels=list(range(1, 9)), scheme=scheme)
        print(f"| heston-exchange at 256 steps, `{scheme}` | 0.01 | {found:.0f} | |")


if __name__ == "__main__":
    main()
