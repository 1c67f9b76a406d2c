"""Every store that a release has written must open, whole, and resume."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.job.loading import load_job
from mlmc_dist.results.report import record
from mlmc_dist.runtime import tasks
from mlmc_dist.runtime.store import read
from tests.stores.write import SOLVER

ARCHIVES = sorted(Path(__file__).parent.glob("format-*/*.zip"))


def assert_holds(found, kept):
    """A later release may add keys, and another CPU may round differently."""
    if isinstance(kept, dict):
        for key, value in kept.items():
            assert_holds(found[key], value)
    elif isinstance(kept, list):
        for pair in zip(found, kept, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(kept, rel=1e-6) if isinstance(kept, float) else kept)


def finished(state):
    return sum(entry.finished for ledger in state.ledgers.values() for entry in ledger.values())


def test_there_are_stores():
    assert len(ARCHIVES) >= 10


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_it_opens_and_resumes(archive, tmp_path, client, monkeypatch):
    shutil.unpack_archive(archive, store := tmp_path / "store")
    kept, opened = json.loads(archive.with_suffix(".json").read_text()), md.open(store)
    if kept["status"] == "unfinished":  # its errors are judged afresh, and may be judged better
        kept = {key: kept[key] for key in ("status", "cost", "price") if kept.get(key) is not None}
    assert_holds(record(opened), kept)
    stored, sample, batches = read(store).checkpoint.state, tasks.sample_batch, []
    monkeypatch.setattr(tasks, "sample_batch", lambda *x: batches.append(x[1]) or sample(*x))
    keeps_a_coarse_fit = archive.match("format-1/bermudan-heston-unfinished.zip")
    with (
        pytest.warns(RuntimeWarning, match="keeps its fit") if keeps_a_coarse_fit else nullcontext()
    ):
        resumed = md.resume(store, client=client)
    added = finished(read(store).checkpoint.state) - finished(stored)
    assert sum(batch.samples for batch in batches) == added  # so no stored sample was taken again
    assert resumed.attrs["status"] in (
        ("wide_gap",) if keeps_a_coarse_fit else ("converged", "complete")
    )
    xr.testing.assert_equal(xr.open_zarr(store)["price"], resumed["price"])
    if kept["status"] != "unfinished":
        xr.testing.assert_identical(resumed, opened)
        return
    shutil.unpack_archive(
        str(archive).replace("-unfinished.zip", "-finished.zip"), tmp_path / "whole"
    )
    whole = md.open(tmp_path / "whole")
    assert (abs(resumed["price"] - whole["price"]) <= 6 * whole["std_error"]).all()
    assert (resumed["std_error"] < 2 * whole["std_error"]).all()


@pytest.mark.parametrize("archive", sorted(Path(__file__).parent.glob("format-*/own/solver.zip")))
def test_a_solvers_store_opens_and_goes_on_from_its_job(archive, tmp_path):
    shutil.unpack_archive(archive, store := tmp_path / "store")
    opened = md.open(store)
    assert_holds(record(opened), json.loads(archive.with_suffix(".json").read_text()))
    tighter = md.run(load_job(SOLVER, {"method.rmse": 0.002}), store)
    assert tighter.attrs["status"] == "converged"
    assert (tighter["samples"] >= opened["samples"]).all()
