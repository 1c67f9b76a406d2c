"""A book's result: in a store, as JSON, as CSV and on the terminal."""

import csv
import io

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import record, summary
from tests.support import CALL, GBM, solve

IDS = ["007", "=1+1", "-2", "@x", 'a,"b"', *map(str, range(10, 17))]
TRADES = [{**CALL, "id": x, "strike": 90 + k, "quantity": k - 3} for k, x in enumerate(IDS)]
JOB = {"model": GBM, "contract": {"kind": "book", "trades": TRADES}, "method": {"rmse": 0.5}}


def test_a_store_keeps_the_trades_and_resumes_to_a_tighter_target(tmp_path):
    first = md.run(JOB, store=(path := tmp_path / "book.zarr"))
    assert xr.open_zarr(path)["trade"].values.tolist() == IDS
    xr.testing.assert_equal(first, solve(JOB))
    later = md.resume(path, set={"method.output_rmse": 0.001})
    assert later["trade_rmse"].max() <= 0.001 < first["trade_rmse"].max()
    other = {**JOB, "contract": {"kind": "book", "trades": [*TRADES[:-1], {**CALL, "id": "16"}]}}
    with pytest.raises(md.JobError, match="different job"):
        md.run(other, store=path)


def test_json_has_a_unit_of_each_trade():
    found = record(solve(JOB))
    assert [trade["id"] for trade in found["trades"]] == IDS
    assert {"id", "quantity", "price", "std_error", "rmse"} <= found["trades"][0].keys()
    assert found["price"] == pytest.approx(sum(x["quantity"] * x["price"] for x in found["trades"]))


def test_csv_has_a_row_for_each_trade_and_no_formula():
    rows = csv.DictReader(io.StringIO(csv_table(solve(JOB))))
    assert [row["id"] for row in rows] == ["007", "'=1+1", "'-2", "'@x", *IDS[4:]]


def test_the_terminal_shows_the_largest_trades_and_the_total():
    lines = summary(solve(JOB)).splitlines()
    first = next(k for k, line in enumerate(lines) if line.startswith("trade"))
    assert lines[first + 1].startswith("16 ")
    assert lines[first + 11].startswith("and 2 smaller")
    assert lines[first + 13].startswith("price")


def test_a_point_of_a_grid_is_the_book_alone():
    both = solve({**JOB, "grid": {"model.spot": [90, 100]}})
    alone = solve({**JOB, "model": {**GBM, "spot": 90}})
    assert both["trade_price"][0].values.tolist() == alone["trade_price"].values.tolist()
    assert len(csv_table(both).splitlines()) == 1 + 2 * len(IDS)


def test_a_trade_that_misses_its_target_is_named():
    result = solve(JOB, {"method.output_rmse": 1e-5, "method.max_cost": 1e5})
    assert result.attrs["status"] == "max_cost"
    assert 'for trade "' in result.attrs["warnings"]
