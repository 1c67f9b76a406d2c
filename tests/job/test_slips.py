"""Likely slips are priced as they stand, with a warning that names the key."""

import json
import math
import re
import tomllib

import pytest
import xarray as xr
from typer.testing import CliRunner

import mlmc_dist as md
from mlmc_dist.cli.app import app
from mlmc_dist.core.examples import examples
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from tests.manual.test_pages import BLOCK, PAGES
from tests.support import MARKET, REFERENCE, job, market_job, reference_job, solve

GBM = {"kind": "gbm", "spot": 100, "rate": 0.03, "volatility": 0.25}
CALL = {"kind": "european", "right": "call", "strike": 105, "maturity": 2}
NOTE = {"kind": "autocall", "maturity": 1, "dates": 2, "coupon": 0.02}
NOTE |= {"coupon_level": 0.8, "trigger": 1, "protection": 0.65}
LONG_NOTE = NOTE | {"maturity": 3, "dates": 12}
BEFORE_EACH_DATE = [k / 4 - 0.001 for k in range(1, 13)]
LOOKBACK = {"kind": "lookback", "right": "call", "maturity": 1}
CVA = {"kind": "cva", "times": [1, 1.99], "hazard": 0.03, "recovery": 0.4}
INDEX, PAIR, CRASH = {"spot": 4500}, {"spot": [100, 250]}, {"model.spot": [60, 100]}


def curve(*values):
    return {"times": [0.5, 1, 2], "values": values}


def book(*trades):
    return {"kind": "book", "trades": trades}


def case(model=None, contract=CALL, grid=None, **risk):
    return job(GBM | (model or {}), contract, grid=grid, rmse=0.5) | {"risk": risk and CVA | risk}


def cautions(source):
    source = source if isinstance(source, str) else {k: x for k, x in source.items() if x}
    return Execution(load_job(source)).cautions


@pytest.mark.parametrize(
    ("source", "key"),
    [
        (case({"rate": curve(0.985, 0.97, 0.942)}), "model.rate"),
        (case({"rate": curve(0.25, 0.5, 0.75)}), "model.rate"),
        (case({"rate": curve(-0.45, -0.4, -0.3)}), "model.rate"),
        (case({"rate": 0.97}), "model.rate"),
        (case(grid={"model.rate": [0.03, 0.97]}), "model.rate"),
        (case(PAIR | {"dividend": [0, curve(0.99, 0.98, 0.96)]}, NOTE), "model.dividend"),
        (case(hazard=curve(0.99, 0.98, 0.96)), "risk.hazard"),
        (case(INDEX, NOTE | {"initial": 4500, "protection": 2925}), "contract.protection"),
        (case(INDEX, NOTE | {"coupon_level": 3600}), "contract.coupon_level"),
        (case(INDEX, NOTE | {"trigger": [1e9, 4500]}), "contract.trigger"),
        (case(INDEX, NOTE | {"trigger": [1e9, 95]}), "contract.trigger"),
        (case({"spot": 8}, NOTE | {"protection": 5.2}), "contract.protection"),
        (case(INDEX, book(CALL, NOTE | {"protection": 2925})), "contract.protection"),
        (case(PAIR, NOTE | {"initial": 100}), "contract.initial"),
        (case(PAIR, NOTE | {"initial": 250}), "contract.initial"),
        (case(PAIR, NOTE | {"initial": [250, 100]}), "contract.initial"),
        (case({"spot": [100, 150]}, NOTE | {"initial": 100}), "contract.initial"),
        (case(INDEX, NOTE | {"initial": 100}), "contract.initial"),
        (case(None, NOTE, CRASH), "contract.initial"),
        (case(None, NOTE, {"model": [GBM, GBM | {"spot": 60}]}), "contract.initial"),
        (case(None, book(CALL, NOTE), CRASH), "contract.initial"),
        (case(None, LOOKBACK, CRASH), "contract.extremum"),
        (case(None, {"kind": "cliquet", "maturity": 1, "dates": 4}, CRASH), "grid"),
        (case(times=[1, 2]), "risk.times"),
        (case(times=[0.25, 0.5, 0.75]), "risk.times"),
        (case(times=[2, 3]), "risk.times"),
        (case(None, LONG_NOTE, times=[0.99, 1.99, 2.99]), "risk.times"),
        (case(times=[0.5, 1, 1.5, 2]), "risk.times"),
        (case(None, book(CALL | {"quantity": 9, "maturity": 1}, CALL), recovery=0), "risk.times"),
    ],
)
def test_a_slip_is_named(source, key):
    (line,) = cautions(source)
    assert line.startswith(f"Check {key}: ")


@pytest.mark.parametrize(
    "source",
    [
        case({"rate": curve(0.45, 0.4, 0.35), "dividend": -0.05}),
        case(hazard=0.3),
        case(times=[0.5, 1, 1.5]),
        case(times=[k / 4 for k in range(1, 9)]),
        case(None, LONG_NOTE, times=BEFORE_EACH_DATE),
        case(None, LONG_NOTE | {"trigger": 1e9}, times=[2.99]),
        case({"spot": 40}, LONG_NOTE | {"initial": 100}, times=[2.99]),
        case(times=[1], hazard=0),
        case(None, book(CALL | {"maturity": 1}, CALL | {"quantity": 9}), recovery=0),
        case(INDEX, NOTE | {"trigger": [1e9, 1.1], "protection": 1e9, "initial": 5000}),
        case({"spot": [80, 110]}, NOTE | {"initial": 100}),
        case({"spot": [50, 150]}, NOTE | {"initial": [100, 100]}),
        case(PAIR, NOTE | {"initial": [100, 250]}),
        case(None, NOTE | {"initial": 100}, CRASH),
        case(None, NOTE, {"model.volatility": [0.2, 0.3]}),
        case(None, LOOKBACK | {"extremum": 50}, CRASH),
        case(None, book(NOTE | {"asset": 1}), {"model.spot": [[100, 60], [100, 90]]}),
    ],
)
def test_what_is_usual_passes(source):
    assert not cautions(source)


def test_a_book_gets_one_line_for_a_slip_that_it_repeats():
    notes = [NOTE | {"id": f"N{k}", "protection": 2925 + k} for k in range(30)]
    (line,) = cautions(case(INDEX, book(CALL, *notes)))
    assert line.endswith('This is the trade "N0", and 29 more.')


def test_the_share_that_a_cva_leaves_out_is_that_of_the_closed_form():
    """A call's discounted exposure is its price at all times before its maturity."""
    result = solve(case(times=[1, 2]), {"method.rmse": 0.002})
    price = float(solve(job(GBM, CALL, rmse=1))["reference"])
    whole = 0.6 * price * -math.expm1(-0.03 * 2)
    said = int(re.search(r"(\d+)%", result.attrs["warnings"])[1]) / 100
    assert said == pytest.approx(1 - float(result["price"]) / whole, abs=0.02)


@pytest.mark.long
def test_the_share_left_out_of_a_callable_note_is_near_the_sampled_one():
    sparse, whole = (
        solve(case(None, LONG_NOTE, times=times), {"method.rmse": 3e-4})
        for times in ([0.99, 1.99, 2.99], BEFORE_EACH_DATE)
    )
    said = int(re.search(r"(\d+)%", sparse.attrs["warnings"])[1]) / 100
    assert said == pytest.approx(1 - float(sparse["price"] / whole["price"]), abs=0.1)


def test_a_caution_is_raised_once_and_stays_at_its_point_of_the_result(tmp_path):
    source = job(GBM, CALL, grid={"model.rate": [0.03, 0.97]}, rmse=0.5)
    with pytest.warns(RuntimeWarning, match="model.rate: 0.97 is read as a rate of 97%") as raised:
        result = md.run(source, tmp_path / "store", workers=1)
    assert [one.filename for one in raised] == [__file__]
    assert result.attrs["status"] == "converged"
    assert abs(result["price"] - result["reference"]).max() < 2
    stored = xr.open_zarr(tmp_path / "store").load()
    assert list(stored["warnings"].values) == ["", str(raised[0].message)]


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_the_command_line_prints_it_once_and_has_it_in_its_json(flags):
    words = ["run", "asian-call", "--set", "model.rate=0.97", "--set", "method.rmse=0.5", "--json"]
    done = CliRunner().invoke(app, [*words, *flags])
    assert (done.exit_code, done.stderr.count("warning: Check model.rate")) == (0, 1)
    assert json.loads(done.stdout)["warnings"][0].startswith("Check model.rate")


def manual_jobs():
    """Those in TOML that need no file. `make test-wheel` runs all the others."""
    blocks = (x for page in PAGES for x in BLOCK.finditer(page.read_text("utf-8")))
    texts = [x["code"] for x in blocks if x["language"] == "toml" and x["marker"] != "not run"]
    tables = (tomllib.loads(x) for x in texts if not re.search(r"\.py|\.csv|\w:\w", x))
    return [table for table in tables if {"model", "method"} <= set(table)]


def test_no_shipped_job_gets_a_caution():
    assert len(manual := manual_jobs()) > 10
    known = [reference_job(name, kind="auto", rmse=1) for name in REFERENCE]
    known += [market_job(name, kind="auto", rmse=1) for name in MARKET]
    shipped = [name for name, path in examples().items() if path.suffix == ".toml"]
    assert [line for source in (*shipped, *manual, *known) for line in cautions(source)] == []
