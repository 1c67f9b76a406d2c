import json

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.job.loading import load_job
from mlmc_dist.results.report import record, summary
from tests.support import CALL, GBM, REFERENCE, SMALL_SWEEP, job, solve


def test_each_point_is_bit_for_bit_its_own_run():
    grid = {"contract.strike": [110, 60], "model.volatility": ["10%", 0.5]}
    result = solve(job(contract=CALL | {"strike": None}, grid=grid, rmse=0.05))
    assert result["price"].dims == ("contract.strike", "model.volatility")
    assert result["samples"].dtype == np.int64
    points = record(result)["results"]
    assert [tuple(x["at"].values()) for x in points] == [
        (110, 0.1),
        (110, 0.5),
        (60, 0.1),
        (60, 0.5),
    ]
    for point in points:
        alone = solve(job(rmse=0.05), point["at"])
        assert point == {"at": point["at"], **record(alone)}
        assert result["price"].sel(point["at"]) == alone["price"]
    assert len({len(point["levels"]) for point in points}) > 1
    assert record(result)["cost"] == sum(point["cost"] for point in points)


@pytest.mark.parametrize(
    "grid",
    [
        {"contract.kind": ["european", "asian", "lookback"]},
        {"method.kind": ["mlmc", "mc"], "method.scheme": ["milstein", "euler"]},
        {"model": [GBM, REFERENCE["heston-call"]["model"]]},
        {"contract": [CALL, REFERENCE["digital"]["contract"]]},
        {"method.levels": [[0, 5], [1, 2, 6]]},
        {"contract.kind": ["asian"], "contract.monitoring": ["continuous", 4]},
        {"method.richardson": [True, False]},
        {"contract": {"right": ["call", "put"]}},
    ],
    ids=lambda grid: ",".join(grid),
)
def test_any_key_may_be_a_dimension(grid, tmp_path, client):
    result = md.run(job(grid=grid, kind="mlmc", rmse=0.2), tmp_path / "grid.zarr", client=client)
    assert len(np.unique(result["price"])) == result["price"].size > 1
    assert md.resume(tmp_path / "grid.zarr").identical(result)
    assert json.loads(json.dumps(record(result)))["status"] == "converged"
    assert summary(result).count("converged") == result["price"].size + 1


def test_a_grid_of_sweeps():
    result = solve(
        "inui-put",
        SMALL_SWEEP | {"grid.method.finest_level": [2, 3]} | {"method.finest_level": None},
    )
    assert [len(point["estimators"]) for point in record(result)["results"]] == [2, 4]


def test_one_point_that_stops_short_shows_in_the_whole():
    result = solve(job(grid={"method.max_level": [12, 1]}, rmse=0.05))
    assert result["status"].values.tolist() == ["converged", "max_level"]
    assert result.attrs["status"] == "max_level"


def test_the_table_has_a_column_for_whatever_some_point_has():
    put = REFERENCE["bermudan-put-20"]["contract"] | {"strike": 100, "dates": 2}
    result = solve(job(grid={"contract": [CALL, put]}, kind="auto", rmse=0.05, greeks=["delta"]))
    header, call, bermudan, *_ = summary(result).splitlines()
    assert header.split() == [
        "contract",
        "price",
        "exact",
        "delta",
        "lower",
        "upper",
        "cost",
        "status",
    ]
    assert (call.count("±"), call.count(" - ")) == (2, 2)
    assert (bermudan.count("±"), bermudan.count(" - ")) == (2, 0)


def test_a_key_inside_a_table_may_be_a_dimension():
    asked = {"statistics": {"variance": True}, "grid.statistics.rmse.variance": [10, 4]}
    result = solve(job(rmse=1), asked)
    assert (result["statistic_rmse"].squeeze() <= result["statistics.rmse.variance"]).all()


def one(level, inputs):
    return inputs[0]


def both(level, inputs):
    return inputs


def test_beside_a_vector_a_number_is_a_vector_of_one():
    solver = {"kind": "solver", "inputs": 2, "costs": [1, 2]}
    result = solve(job(solver, None, grid={"model.function": [one, both]}, rmse=0.2))
    alone = solve(job(solver | {"function": one}, None, rmse=0.2))
    assert record(result)["results"][0]["value"] == [alone["value"], None]
    assert [line.split()[0] for line in summary(result).splitlines()[1:3]] == ["one", "both"]


def test_books_are_labelled_by_their_places():
    books = [[CALL], [CALL, CALL | {"strike": 90}]]
    result = solve(job(contract={"kind": "book"}, grid={"contract.trades": books}, rmse=1))
    assert result["contract.trades"].values.tolist() == ["book 1", "book 2"]
    assert "book 2" in summary(result)


@pytest.mark.parametrize("grid", [None, {"contract.strike": [90, 100, 110]}])
def test_each_point_is_studied_once_and_no_two_runs_share_a_study(grid, monkeypatch):
    calls, study = [], md.MLMC.study
    monkeypatch.setattr(md.MLMC, "study", lambda *given: calls.append(1) or study(*given))
    loaded = load_job(job(grid=grid, rmse=0.5))
    first = md.run(loaded)
    assert len(calls) == first["price"].size
    assert md.run(loaded).identical(first)
    assert len(calls) == 2 * first["price"].size
