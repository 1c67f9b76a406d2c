"""Jobs, runners and assertions that tests share."""

import json
import math
import subprocess
import sys
from pathlib import Path

from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.job.study import Problem
from mlmc_dist.runtime.agenda import Agenda

ROOT = Path(__file__).parent.parent
CLI = [sys.executable, "-m", "mlmc_dist"]

REFERENCE = {
    case["name"]: case for case in json.loads((ROOT / "tests/reference_prices.json").read_text())
}
MARKET = {
    case["name"]: case for case in json.loads((ROOT / "tests/market_prices.json").read_text())
}
GBM = REFERENCE["call"]["model"]
CALL = REFERENCE["call"]["contract"]
SMALL_SWEEP = {"method.finest_level": 4, "method.budget": 2e5, "method.pilot": 1000}


def job(model=GBM, contract=CALL, seed=0, grid=None, kind="mlmc", **keys):
    method = {"kind": kind, **keys}
    return {"seed": seed, "model": model, "contract": contract, "method": method, "grid": grid}


def reference_job(name, **method):
    return job(REFERENCE[name]["model"], REFERENCE[name]["contract"], **method)


def market_job(name, **method):
    case = MARKET[name]
    return job(case["model"], case["contract"], **method) | {"as_of": case.get("as_of")}


def solve(source, changes=None):
    """What md.run returns, without a cluster: for tests of the mathematics."""
    execution = Execution(load_job(source, changes))
    agenda = Agenda(execution._study.lanes, execution.state)
    while pieces := agenda.take(1):
        for piece in pieces:
            piece.record(piece.work())
    return execution.dataset()


def even_grid(steps, end=1.0):
    return TimeGrid.through([end]).refined(steps)


def sample(model, contract, term, samples, output=PRICE, **numerics):
    """The moments of one term."""
    checked = load_job(job(model, contract, rmse=1))
    sampler = Problem.of(checked.model, checked.contract).sampler(Numerics(**numerics))
    return sampler.sample(Batch(0, "test", Series(term), 0, samples))[output]


def assert_price(result, exact, max_error, error="rmse"):
    """Within four errors of the exact price, where that error is small enough to mean something."""
    assert float(result[error]) <= max_error
    assert abs(float(result["price"]) - exact) <= 4 * float(result[error]) + 1e-6 * abs(exact)


def assert_same_mean(a, b, max_std_error):
    std_error = math.sqrt(a.variance / a.samples + b.variance / b.samples)
    assert std_error <= max_std_error
    assert abs(a.mean - b.mean) <= 4 * std_error + 1e-9


def settings(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def cli(*arguments, **options):
    command = [*CLI, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)
