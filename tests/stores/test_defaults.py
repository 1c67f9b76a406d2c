"""A store carries on with the default scheme of the release that began it."""

import json
import shutil
from pathlib import Path

import pytest

import mlmc_dist as md

ARCHIVE = Path(__file__).parent / "defaults-0.1.0" / "heston-unfinished.zip"
JOB = {
    "seed": 3,
    "model": md.Heston(spot=100, rate=0, v0=0.04, theta=0.04, kappa=0.5, xi=1, rho=-0.9),
    "contract": {"kind": "european", "right": "call", "strike": 100, "maturity": 1},
    "method": {"rmse": 0.05},
    "grid": {"contract.kind": ["european", "digital"]},
}


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path / "store")
    return tmp_path / "store"


def assert_on(scheme, result):
    assert (result["scheme"] == scheme).all()
    assert (abs(result["price"] - result["reference"]) <= 4 * result["rmse"]).all()


def test_it_resumes_on_qe_however_often_and_by_either_route(store, client):
    assert (md.open(store)["scheme"] == "qe").all()
    first = md.run(JOB, store=store, client=client)
    assert_on("qe", first)
    assert json.loads(first.attrs["job"])["defaults"] == "0.1.0"
    further = md.resume(store, set={"method.rmse": 0.04}, client=client)
    assert_on("qe", further)
    assert_on("qe", md.run(JOB, store=store, set={"method.rmse": 0.03}, client=client))


def test_it_ends_as_the_same_job_would_with_that_scheme_named(store, client):
    named = md.run(JOB, set={"method.scheme": "qe"}, client=client)
    resumed = md.resume(store, client=client)
    assert resumed["price"].values == pytest.approx(named["price"].values, rel=1e-6)


def test_a_new_store_keeps_todays_default(tmp_path, client):
    assert_on("chi-square", md.run(JOB, store=tmp_path / "new", client=client))
    assert_on("chi-square", md.resume(tmp_path / "new", set={"method.rmse": 0.02}, client=client))
    with pytest.raises(md.JobError, match="different job: defaults"):
        md.run(JOB | {"defaults": "0.1.0"}, store=tmp_path / "new", client=client)
