"""Time to an accuracy, beside QuantLib, QMCPy and NumPy at their best, on one core.

Each entry runs in a process of its own. One that compiles or caches first solves a rough version of
its problem. The warm time is that of the real solve alone. The whole time adds the process's start,
imports and warm-up. Where a formula or finite differences can price the contract, they have a row.

python -m benchmarks.peers [CONTEST ...] [--write PAGE]
"""

import argparse
import json
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import solvers
from benchmarks.cases import CASES, HESTON
from benchmarks.processes import python

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ENOUGH, MOST_ROUNDS = 1.0, 30  # seconds in all: a shorter time is the best of several


class Own(NamedTuple):
    """A function of benchmarks.solvers, which is told the error and finds its own way to it."""

    name: str

    @property
    def label(self):
        return getattr(solvers, self.name).__doc__.splitlines()[0].rstrip(".")

    def ready(self, case, error):
        function = getattr(solvers, self.name)
        function(case, 100 * error)
        return lambda: function(case, error)


class QuantLib(NamedTuple):
    """A function of benchmarks.quantlib, with the cheapest settings that reach the error."""

    label: str
    name: str
    settings: dict

    def ready(self, case, error):
        from benchmarks import quantlib

        return lambda: getattr(quantlib, self.name)(case, **self.settings)


def sobol(engine, power, note, **settings):
    label = f"QuantLib {engine}, {2**power:,} Sobol points, {note}"
    return QuantLib(label, "simulate", {"engine": engine, "points": 2**power, **settings})


def heston(steps, power):
    """This engine has no Brownian bridge and no control variate."""
    return sobol("MCEuropeanHestonEngine", power, f"{steps} QE-M steps", timeSteps=steps)


def without_paths(engine, *sizes):
    return QuantLib(f"*QuantLib {engine}*", "solve", {"engine": engine, "sizes": sizes})


class Contest(NamedTuple):
    case: dict
    error: float
    peers: list
    ours: Own = Own("auto")


_ASIAN = CASES["asian-call"]
_MONTHLY = _ASIAN | {
    "contract": _ASIAN["contract"] | {"monitoring": 12},
    "price": 6.15604,
}  # by Choi's engine
_FOURIER = without_paths("AnalyticHestonEngine")
# With fewer dates, their bias alone would exceed the error.
_DATES = {"error": 0.001, "timeSteps": 128, "polynomOrder": 4, "nCalibrationSamples": 50_000}

CONTESTS = {
    "call": Contest(
        CASES["call"],
        0.002,
        [
            sobol("MCEuropeanEngine", 15, "1 step", timeSteps=1),
            Own("qmcpy_net"),
            without_paths("AnalyticEuropeanEngine"),
        ],
    ),
    "asian-12": Contest(
        _MONTHLY,
        2e-4,
        [
            sobol(
                "MCDiscreteArithmeticAPEngine",
                16,
                "bridge and control variate",
                brownianBridge=True,
                controlVariate=True,
            ),
            Own("qmcpy_net"),
            without_paths("ChoiAsianEngine", 8),
        ],
    ),
    "andersen-1": Contest(HESTON["andersen-1"], 0.02, [heston(40, 17), _FOURIER]),
    # On these two QuantLib is still about twice the error off, and would need 4 times the points.
    "andersen-2": Contest(HESTON["andersen-2"], 0.02, [heston(60, 20), _FOURIER]),
    "andersen-3": Contest(HESTON["andersen-3"], 0.02, [heston(20, 20), _FOURIER]),
    "heston-up-out": Contest(
        HESTON["heston-up-out"], 0.00124, [without_paths("FdHestonBarrierEngine", 1600, 100, 30)]
    ),
    "barrier": Contest(
        CASES["down-out-call"],
        0.003,
        [
            sobol("MCBarrierEngine", 19, "1 bridged step", timeSteps=1),
            without_paths("AnalyticBarrierEngine"),
        ],
    ),
    "asian": Contest(_ASIAN, 2e-4, [Own("qmcpy_mlqmc"), Own("qmcpy_mlqmc_8")]),
    "asian-mlmc": Contest(_ASIAN, 0.002, [Own("qmcpy_mlmc"), Own("numpy_mlmc")], Own("mlmc")),
    "american": Contest(
        CASES["american-put-20"],
        0.001,
        [
            QuantLib("QuantLib MCAmericanEngine, 128 dates", "least_squares", _DATES),
            without_paths("FdBlackScholesVanillaEngine", 400, 200),
        ],
    ),
}


def solve(name, place):
    """In the entry's own process."""
    contest, times = CONTESTS[name], []
    function = [contest.ours, *contest.peers][place].ready(contest.case, contest.error)
    while sum(times) < ENOUGH and len(times) < MOST_ROUNDS:
        start = time.perf_counter()
        price = function()
        times.append(time.perf_counter() - start)
    print(json.dumps({"price": float(price), "warm": min(times), "repeats": sum(times[1:])}))


def measure(name, place):
    arguments = "-m", "benchmarks.peers", "--solve", name, place
    process = python(*arguments, cores=1, environment=ONE_THREAD)
    found, contest = process.result, CONTESTS[name]
    off = (found["price"] - contest.case["price"]) / contest.error
    return found["warm"], process.seconds - found["repeats"], off


def rows(names):
    yield "| Contract | Error | Solver | Off by | Warm, s | Whole, s | Warm × | Whole × |"
    yield "|---|--:|---|--:|--:|--:|--:|--:|"
    for name in names or CONTESTS:
        contest = CONTESTS[name]
        measure(name, 0)  # fills the kernel cache
        ours = measure(name, 0)
        for place, entry in enumerate([contest.ours, *contest.peers]):
            warm, whole, off = measure(name, place) if place else ours
            ratios = (f"{float(f'{x:.2g}'):g}" for x in (warm / ours[0], whole / ours[1]))
            yield (
                f"| {name} | {contest.error:g} | {entry.label} "
                f"| {off:+.1f}{' (wrong)' * (abs(off) > 4)} | {warm:.2g} | {whole:.2g} "
                f"| {' | '.join(ratios)} |"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contests", nargs="*", help=f"any of {', '.join(CONTESTS)}")
    parser.add_argument("--write", type=Path, help="a page whose first table to replace")
    options, table = parser.parse_args(), ""
    if unknown := set(options.contests) - set(CONTESTS):
        parser.error(f"there is no contest {unknown.pop()}. Give any of {', '.join(CONTESTS)}.")
    for row in rows(options.contests):
        print(row, flush=True)
        table += f"{row}\n"
    if page := options.write:
        text = re.sub(r"(?m)(^\|.*\n)+", lambda _: table, page.read_text("utf-8"), count=1)
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    solve(sys.argv[2], int(sys.argv[3])) if sys.argv[1:2] == ["--solve"] else main()
