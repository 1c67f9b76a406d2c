"""Jobs, runners and assertions that tests share."""

import json
import math
import subprocess
import sys
from pathlib import Path

from benchmarks.cases import CALL as CALL
from benchmarks.cases import CASES, TRADES, job
from benchmarks.cases import GBM as GBM
from benchmarks.cases import reference_job as reference_job
from benchmarks.cases import solve as solve
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.job.loading import load_job
from mlmc_dist.job.study import Problem

ROOT = Path(__file__).parent.parent
CLI = [sys.executable, "-m", "mlmc_dist"]

REFERENCE, MARKET = CASES, TRADES
SMALL_SWEEP = {"method.finest_level": 4, "method.budget": 2e5, "method.pilot": 1000}


def market_job(name, **method):
    case = MARKET[name]
    return job(case["model"], case["contract"], **method) | {"as_of": case.get("as_of")}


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
