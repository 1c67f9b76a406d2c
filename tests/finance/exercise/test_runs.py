"""Early exercise through the public surface: clusters, stores, grids and refusals."""

import json

import numpy as np
import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.core.examples import examples
from mlmc_dist.core.ledger import spent
from mlmc_dist.finance.exercise.value_fit import ValueFit
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.results.report import record, summary
from mlmc_dist.runtime import store
from mlmc_dist.runtime.agenda import Agenda
from tests.paced import paced_cli
from tests.runtime.watching import running, until
from tests.support import solve, strict_json

PUT, MAX_CALL = "american-put", "bermudan-max-call"
SMALL = {"method.steps": 16, "method.rmse": 0.005}
JAIN = {**SMALL, "method.policy": "longstaff-schwartz", "method.martingale": "rogers"}
JAIN |= {"method.kind": "mlmc", "method.levels": [0, 1, 2, 3, 4]}


@pytest.mark.filterwarnings("ignore:Status wide_gap.*The default policy")
@pytest.mark.parametrize(("example", "changes"), [(MAX_CALL, {}), (PUT, SMALL), (PUT, JAIN)])
def test_the_workers_do_not_change_a_bit(example, changes, client):
    xr.testing.assert_identical(
        md.run(example, set=changes, client=client), solve(example, changes)
    )


@pytest.mark.long
def test_killed_while_fitting_and_while_pricing_it_resumes_to_the_same_bits(tmp_path, client):
    job, path = tmp_path / "job.toml", tmp_path / "s"
    method = 'kind = "mc"\nsteps = 64\nsamples = 20_000'
    job.write_text(examples()[PUT].read_text().replace("rmse = 0.001", method))

    def kill_when(has_begun, tasks, *arguments):
        with running(*arguments, "--workers", 1, program=paced_cli(0, most=tasks)):
            until(lambda: path.exists() and has_begun(store.read(path).checkpoint.state))
        assert md.open(path).attrs["status"] == "unfinished"
        return store.read(path).checkpoint.state

    state = kill_when(lambda state: state.fits, 0, "run", job, "--store", path)
    assert [list(arrays) for arrays in state.fits.values()] == [["knots"]]
    # The fit has two tasks left, and the price has ten batches.
    kill_when(lambda state: spent(state.ledger("fitted")), 2 + 4, "resume", path)
    undisturbed = md.run(job, client=client)
    xr.testing.assert_identical(md.resume(path, client=client), undisturbed)


def test_a_resume_to_a_smaller_rmse_does_not_fit_again(tmp_path, client, monkeypatch):
    first = md.run(PUT, tmp_path / "s", set=SMALL, client=client)
    monkeypatch.delattr(ValueFit, "absorb")
    rmse = first["lower_std_error"].item() / 2
    with pytest.warns(RuntimeWarning, match="wide_gap.*Raise method.steps"):
        second = md.resume(tmp_path / "s", set={"method.rmse": rmse}, client=client)
    assert max(second["lower_std_error"], second["upper_std_error"]) <= rmse
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "s")["boundary"], first["boundary"])


@pytest.mark.parametrize("changes", [SMALL, JAIN])
def test_an_unfinished_run_can_be_shown_after_any_task(changes):
    execution = Execution(load_job(PUT, changes))
    agenda = Agenda(execution.job.study().lanes, execution.state)
    while pieces := agenda.take(0):
        unfinished = execution.dataset("unfinished")
        assert strict_json(json.dumps(record(unfinished)))["status"] == "unfinished"
        assert "unfinished" in summary(unfinished)
        pieces[0].record(pieces[0].work())


def test_the_record_and_the_summary_give_both_bounds():
    result = solve(PUT, JAIN)
    found = strict_json(json.dumps(record(result)))
    assert found["lower"]["price"] <= found["price"] < found["upper"]["price"]
    assert max(found["lower"]["std_error"], found["upper"]["std_error"]) <= 0.005
    assert found["rmse"] == pytest.approx(np.hypot(found["std_error"], found["bias"]))
    assert len(found["levels"]) == len(found["upper"]["levels"]) == 5
    assert all(x in summary(result) for x in ("lower bound", "upper bound", "wide_gap"))


@pytest.mark.parametrize("changes", [SMALL, JAIN])
@pytest.mark.parametrize(("bound", "other"), [("lower", "upper"), ("upper", "lower")])
def test_one_bound_is_the_price_and_the_other_is_null(bound, other, changes):
    found = record(solve(PUT, {**changes, "method.bound": bound}))
    assert (found["price"], found[other]) == (found[bound]["price"], None)
    assert (found["bias"] is None) == (changes is JAIN)


def test_each_point_of_a_grid_has_its_own_fit():
    grid = {"contract.maturity": [0.5, 1], "method.policy": ["fitted", "longstaff-schwartz"]}
    result = solve(PUT, {**SMALL, "grid": grid})
    at = {key: values[1] for key, values in grid.items()}
    alone = record(solve(PUT, {**SMALL, **at}))
    assert record(result)["results"][-1] == {"at": at, **alone}


def test_max_cost_covers_the_fit():
    result = solve(PUT, {**SMALL, "method.rmse": 1e-7, "method.max_cost": 2e7})
    assert result.attrs["status"] == "max_cost"
    assert 1.9e7 < result["cost"] <= 2e7


@pytest.mark.parametrize(
    ("example", "changes", "words"),
    [
        (PUT, {"method": {"kind": "convergence"}}, ['contract.kind is "american"', '"mlmc"']),
        (PUT, {"method": {"kind": "sweep", "budget": 1e6}}, ["cannot price", '"auto"']),
        (PUT, {"method.scheme": "euler"}, ['method.scheme is "euler"', '"exact"']),
        (PUT, {"method.max_level": 3}, ["method.max_level is 3", "method.steps"]),
        (PUT, {"method.steps": 7}, ["method.steps is 7", "multiple of 2"]),
        (PUT, {"method.max_cost": 1000}, ["method.max_cost is 1000", "method.fit_samples"]),
        (PUT, {**JAIN, "method.levels": [0, 3]}, ["method.levels is [0, 3]", "level 4"]),
        (PUT, {"method.kind": "mlmc", "method.levels": [0]}, ["method.levels is [0]", "Remove"]),
        (MAX_CALL, {"method.steps": 10}, ["method.steps is 10", "multiple of 9"]),
        (MAX_CALL, {"method.martingale": "rogers"}, ['method.martingale is "rogers"', '"fitted"']),
        (MAX_CALL, {"contract.dates": None}, ["contract.dates is missing", "such as 12"]),
        ("asian-call", {"method.bound": "lower"}, ['method.bound is "lower"', "Remove"]),
        ("asian-call", {"method.steps": 8}, ["method.steps is 8", "Remove"]),
    ],
)
def test_a_refusal_names_the_key_and_the_remedy(example, changes, words):
    with pytest.raises(md.JobError) as refusal:
        load_job(example, changes)
    assert [word for word in words if word not in str(refusal.value)] == []
