"""What MLMC saves over standard Monte Carlo at equal bias and variance, in counted steps."""

from benchmarks.cases import reference_job, solve
from benchmarks.markdown import print_table

# Giles' accuracies, for a spot of 100 where his is 1.
GILES = {"asian-call": 5e-3, "lookback-call": 5e-3, "down-out-call": 5e-3, "digital": 1e-2}


def saving(name, **method):
    result = solve(reference_job(name, grid={"seed": list(range(9))}, **method))
    return f"{(result['standard_mc_cost'] / result['cost']).median():.0f}"


def rows():
    for name, rmse in GILES.items():
        yield name, rmse, saving(name, rmse=rmse), saving(name, rmse=rmse, algorithm="giles-2008")
    for scheme in ("qe", "antithetic", "euler"):
        found = saving("heston-exchange", rmse=0.01, levels=list(range(1, 9)), scheme=scheme)
        yield f"heston-exchange at 256 steps, `{scheme}`", 0.01, found, ""


def main():
    headings = "median of 9 seeds", "rmse", "default", "`giles-2008`"
    print_table(dict(zip(headings, row, strict=True)) for row in rows())


if __name__ == "__main__":
    main()
