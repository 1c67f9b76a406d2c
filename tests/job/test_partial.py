"""A run that is stopped at any moment states an estimate, and an error that covers it."""

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from benchmarks.cases import CALL, GBM
from benchmarks.distributions import call_law
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda

PRICED = {"model": GBM, "contract": CALL}
SOLVER = {
    "model": md.Solver(
        function=lambda level, z: z[0] + 0.3 * (4.0**-level - 1 / 64) * (1 + z[1]),
        inputs=2,
        costs=[1, 4, 16, 64],
    )
}


def moments(job):
    """The run after each batch, costliest first, as a checkpoint would hold it."""
    execution = Execution(load_job(job))
    agenda = Agenda(execution._study.lanes, execution.state)
    while pieces := agenda.take(1e-9):
        pieces[0].record(pieces[0].work())
        yield execution, agenda.spent


@pytest.mark.parametrize(
    "method",
    [
        {"kind": "mlmc", "rmse": 0.03},
        {"kind": "mlmc", "rmse": 0.03, "levels": "best", "weighted": True},
        {"kind": "mlmc", "budget": 1e6, "finest_level": 4},
        {"kind": "mlqmc", "rmse": 0.01},
        {"kind": "mc", "rmse": 0.05},
        {"kind": "unbiased", "rmse": 0.03},
    ],
    ids=str,
)
def test_a_price_has_an_error_from_the_first_batch_on(method):
    for execution, cost in moments(PRICED | {"method": method | {"scheme": "milstein"}}):
        result = execution.dataset("running")
        assert abs(result["price"] - result["reference"]) <= 4 * result["rmse"] < 4
        assert result["cost"] == pytest.approx(cost)


def test_a_solver_keeps_its_error_while_a_new_level_has_no_samples():
    found = [run.dataset("running") for run, _ in moments(SOLVER | {"method": {"rmse": 0.2}})]
    assert np.isnan(found[0]["value"])  # one sample has no variance
    assert all(abs(x["value"]) <= 4 * x["rmse"] for x in found[1:])


@pytest.mark.parametrize(
    ("job", "exact", "rmse"),
    [
        (PRICED | {"method": {"scheme": "euler"}}, call_law().quantile(0.9), 0.2),
        (SOLVER, norm.ppf(0.9), 0.4),
    ],
    ids=["call", "solver"],
)
def test_statistics_keep_their_error_while_a_new_level_has_no_samples(job, exact, rmse):
    has_begun, checked = False, 0
    for execution, cost in moments(job | {"statistics": {"quantiles": [0.9], "rmse": rmse}}):
        (ledger,) = execution.state.ledgers.values()
        fewest = min(x.samples for x in ledger.values())
        if (has_begun := has_begun or fewest >= 10) and fewest < 3:
            checked += 1
            result = execution.dataset("running")
            assert abs(result["statistic_value"] - exact) <= 4 * result["statistic_rmse"]
            assert result["cost"] == pytest.approx(cost)
    assert checked


def test_an_opened_store_states_the_error_of_its_first_batch(tmp_path):
    execution, _ = next(moments(PRICED | {"method": {"kind": "mlmc", "rmse": 0.01}}))
    execution.keep(tmp_path / "run.zarr")
    result = md.open(tmp_path / "run.zarr")
    assert result.attrs["status"] == "unfinished"
    assert abs(result["price"] - result["reference"]) <= 4 * result["rmse"] < 4
