"""What a run costs beside its samples: starting up, and growing."""

import tempfile

from benchmarks.processes import python, run

SMALL = {"method.rmse": 0.05}


def start_up():
    rounds = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append(
                [
                    python("-c", "import numba, distributed, xarray, zarr"),
                    python("-m", "mlmc_dist", "--help"),
                    run("asian-call", changes=SMALL),
                    run("asian-call", "--store", f"{folder}/run.zarr", changes=SMALL),
                    run("asian-call", changes=SMALL, environment={"NUMBA_CACHE_DIR": folder}),
                ]
            )
    best = [min(one.seconds for one in column) for column in zip(*rounds, strict=True)]
    names = (
        "importing the libraries",
        "`--help`",
        "a small run",
        "with a store",
        "with a cold cache",
    )
    for name, seconds in zip(names, best, strict=True):
        print(f"| {name} | {seconds:.2f} s | {seconds / best[0]:.2f} |")


def growth():
    def grid(points):
        return {
            "method.rmse": 0.02,
            "grid.contract.strike": [80 + k / points * 40 for k in range(points)],
        }

    pairs = {
        "cost": [{"method.rmse": 5e-4}, {"method.rmse": 5e-4 / 10**0.5}],
        "grid points": [grid(100), grid(1000)],
    }
    for name, changes in pairs.items():
        small, large = (run("asian-call", changes=one) for one in changes)
        print(
            f"10 × the {name}: {large.seconds:.1f} s, {large.seconds / small.seconds:.1f} × as long"
            f"; {large.megabytes:.0f} MB against {small.megabytes:.0f}"
        )


if __name__ == "__main__":
    start_up()
    growth()
