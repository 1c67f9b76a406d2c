"""What many quantiles and a long vector cost, beyond their samples.

python -m benchmarks.scaling [CASE ...]

Each case is a whole `md.run` with two workers, in a process of its own. The CPU time is that of the
driver after its imports, and the memory is the peak of the driver and of its largest child.
"""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np

import mlmc_dist as md

VALUES = 100_000
SIDE = 316


def skewed(level, z):
    return np.exp(0.5 * z[0] + 0.15 * 4.0**-level * (z[1] - 1))


def line(level, z):
    x = np.linspace(0, 1, VALUES)
    return np.sin(3 * x) * z[0] + 0.3 * 4.0**-level * x * (1 + z[1])


def square(level, z):
    x, y = np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2)
    field = np.exp(0.5 * (np.sin(3 * x) * z[0] + np.cos(2 * y) * z[1]))
    return (field * (1 + 0.3 * 4.0**-level * (x + y * z[1]))).ravel()


def unrelated(level, z):
    """No two components are alike."""
    a, b = np.random.default_rng(z.view(np.uint64)).standard_normal((2, VALUES))
    return 0.5 * a + 0.1 * 4.0**-level * (1 + b)


def quantiles(count):
    chances = np.linspace(0.05, 0.95, count).round(6).tolist()
    return {"model": _solver(skewed), "statistics": {"quantiles": chances, "rmse": 0.1}}


def vector(function, rmse):
    return {"model": _solver(function), "method": {"rmse": rmse}}


def _solver(function):
    return {"kind": "solver", "function": function, "inputs": 2, "costs": [1, 4, 16]}


CASES = {
    "3-quantiles": quantiles(3),
    "19-quantiles": quantiles(19),
    "line": vector(line, 0.03),
    "line-tight": vector(line, 0.01),
    "square": vector(square, 0.05),
    "unrelated": vector(unrelated, 0.06),
}


def measure(name):
    start = time.process_time()
    result = md.run(CASES[name], workers=2)
    peaks = (resource.getrusage(x) for x in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    memory = " | ".join(f"{x.ru_maxrss / 1024:.0f} MB" for x in peaks)
    seconds = time.process_time() - start
    print(f"| {name} | {int(result['samples'].sum()):,} | {seconds:.1f} s | {memory} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--here", action="store_true", help="run one case in this process")
    options = parser.parse_args()
    if options.here:
        measure(*options.cases)
    else:
        print(
            "| Case | Samples | CPU | Driver | Largest child |\n|---|---|---|---|---|", flush=True
        )
        for case in options.cases:
            subprocess.run([sys.executable, __file__, "--here", case], check=True)
