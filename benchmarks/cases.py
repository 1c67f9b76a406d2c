"""The contracts whose exact prices are known, by name, and how to price them in this process."""

import json
from pathlib import Path

from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda


def _read(name):
    file = Path(__file__).with_name(name)
    return {case["name"]: case for case in json.loads(file.read_text())}


CASES, TRADES = _read("reference_prices.json"), _read("market_prices.json")
HESTON = _read("heston_prices.json")
"""Andersen's (2008) three cases, and continuous barriers. Each has an `rmse` to calibrate at."""

GBM, CALL = CASES["call"]["model"], CASES["call"]["contract"]


def job(model=GBM, contract=CALL, seed=0, grid=None, kind="mlmc", **keys):
    method = {"kind": kind, **keys}
    return {"seed": seed, "model": model, "contract": contract, "method": method, "grid": grid}


def reference_job(name, **method):
    return job(CASES[name]["model"], CASES[name]["contract"], **method)


def solve(source, changes=None):
    """What md.run returns, without a cluster: for tests of the mathematics."""
    execution = Execution(load_job(source, changes))
    agenda = Agenda(execution._study.lanes, execution.state)
    while pieces := agenda.take(1):
        for piece in pieces:
            piece.record(piece.work())
    return execution.dataset()
