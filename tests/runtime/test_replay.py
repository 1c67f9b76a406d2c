"""Resuming a job that has users' functions."""

import functools
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.job import own_code
from tests.stores.own_parts import FOLDER, JOBS, SHIFT
from tests.support import GBM, REFERENCE, assert_price, job, solve

FINER = {"method.rmse": 0.03}


def files(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def data(tmp_path):
    (path := tmp_path / "data.txt").write_text("4")
    return path


def reading(data, from_level=0, seeded=True, **method):
    """A sampler whose limit is the number in a file."""

    def sample(fine, coarse, samples, rng):
        z, mean = (rng if seeded else np.random.default_rng()).normal(size=samples), 4.0
        mean = float(data.read_text()) if fine >= from_level else mean
        return tuple(None if k is None else mean + z * (1 + 0.25**k) for k in (fine, coarse))

    return job(md.Levels(sample=sample), None, **method or {"rmse": 0.05})


@pytest.mark.parametrize("changes", [{}, FINER], ids=["finished", "finer"])
@pytest.mark.parametrize(("from_level", "edit"), [(0, "5"), (2, "4.001")])
def test_an_edit_that_no_digest_sees_is_refused_and_nothing_is_written(
    from_level, edit, changes, data, store, client
):
    md.run(own := reading(data, from_level), store, client=client)
    before = files(store)
    data.write_text(edit)
    for accept in (False, True):
        with pytest.raises(md.JobError, match=f"replayed, and on level {from_level}.*a file"):
            md.run(own, store, client=client, set=changes, accept_changes=accept)
    assert files(store) == before
    data.write_text("4")
    assert_price(md.run(own, store, client=client, set=FINER), 4, 0.03)


def test_a_payoff_on_sobol_points_is_replayed_at_every_point_of_a_grid(data, store, client):
    def payoff(extra):
        return lambda t, x: np.maximum(x[-1] - 100 - extra * float(data.read_text()), 0)

    grid = {"contract.function": [payoff(0), payoff(1)]}
    own = job(GBM, {"kind": "payoff", "maturity": 1}, kind="mlqmc", rmse=0.1, grid=grid)
    md.run(own, store, client=client)
    assert md.run(own, store, client=client, set=FINER)["rmse"].max() <= 0.03
    data.write_text("4.01")
    with pytest.raises(md.JobError, match="replayed"):
        md.run(own, store, client=client)


def test_last_digits_may_differ_as_on_another_cpu(data, store, client):
    md.run(reading(data), store, client=client)
    data.write_text("4.0000004")
    assert_price(md.run(reading(data), store, client=client, set=FINER), 4, 0.03)


def test_an_interrupted_run_resumes_to_the_same_bits_and_replays_little(tmp_path, store, client):
    log = tmp_path / "log"

    def sample(fine, coarse, samples, rng):
        with log.open("a") as file:
            file.write(f"{samples}\n")
        return rng.normal(size=samples)

    def interrupt(progress):
        if progress.cost:
            raise KeyboardInterrupt

    own = job(md.Levels(sample=sample, batch=1000), None, kind="mc", steps=1, samples=200_000)
    with pytest.raises(KeyboardInterrupt):
        md.run(own, store, client=client, progress=interrupt)
    xr.testing.assert_identical(md.run(own, store, client=client), whole := solve(own))
    log.unlink()
    xr.testing.assert_identical(md.run(own, store, client=client), whole)
    assert 1000 <= np.loadtxt(log).sum() < 3000


@pytest.mark.filterwarnings("ignore:The seed does not fix")
def test_an_unseeded_sampler_is_compared_by_its_means(data, store, client):
    md.run(reading(data, seeded=False), store, client=client)
    data.write_text("5")
    with pytest.raises(md.JobError, match="standard errors away"):
        md.run(reading(data, seeded=False), store, client=client, set=FINER)


def test_an_edit_during_a_run_spoils_its_store(data, store, client):
    def edit(progress):
        if progress.cost and data.read_text() == "4":
            (aside := data.with_suffix(".new")).write_text("5")
            aside.replace(data)

    with pytest.raises(md.SamplingError, match="mixed two problems"):
        md.run(reading(data), store, client=client, progress=edit)
    data.write_text("4")
    with pytest.raises(md.JobError, match="mixes two problems"):
        md.run(reading(data), store, client=client)


def edited(sample):
    return job(md.Levels(sample=sample), None, kind="mc", steps=1, rmse=0.05)


def test_an_edit_to_the_code_resumes_only_if_accepted_and_harmless(store, client):
    first = md.run(edited(lambda f, c, n, rng: 2 * rng.normal(size=n)), store, client=client)
    harmless = edited(lambda f, c, n, rng: rng.normal(0, 2, n))
    with pytest.raises(md.JobError, match=r"model\.sample.*has changed.*accept_changes"):
        md.run(harmless, store, client=client)
    harmful = edited(lambda f, c, n, rng: rng.normal(0, 2.01, n))
    with pytest.raises(md.JobError, match="replayed"):
        md.run(harmful, store, client=client, accept_changes=True)
    with pytest.raises(md.JobError, match="seed is 1 here"):
        md.run(harmless | {"seed": 1}, store, client=client, accept_changes=True)
    assert md.run(harmless, store, client=client, accept_changes=True)["price"] == first["price"]
    assert md.run(harmless, store, client=client, set=FINER)["std_error"] <= 0.03


def test_a_function_that_gave_no_sample_may_be_mended(store, client):
    with pytest.raises(md.SamplingError, match="again and again"):
        md.run(edited(lambda f, c, n, _: np.random.default_rng(0).random(n)), store, client=client)
    result = md.run(edited(lambda f, c, n, rng: rng.random(n)), store, client=client)
    assert_price(result, 0.5, 0.05, "std_error")


def test_a_release_that_draws_other_paths_compares_means(store, client, monkeypatch):
    md.run(JOBS["paths"], store, client=client)
    monkeypatch.setenv(SHIFT, "0.01")
    with pytest.raises(md.JobError, match=r"the same [\d,]+ samples"):
        md.run(JOBS["paths"], store, client=client)
    monkeypatch.setattr(own_code, "__version__", "99")
    assert md.run(JOBS["paths"], store, client=client).attrs["status"] == "converged"


@pytest.mark.parametrize(
    ("name", "exact", "least_edit"),
    [("levels", 1, "0.001"), ("paths", REFERENCE["call"]["price"], "5")],
)
def test_a_store_of_the_first_release_resumes_unless_its_problem_has_changed(
    name, exact, least_edit, store, client, monkeypatch
):
    shutil.unpack_archive(FOLDER / f"{name}.zip", store)
    kept, other_python = md.open(store), sys.version_info[:2] != (3, 11)

    def resume(share):
        changes = {"method.rmse": share * JOBS[name].method.rmse}
        return md.run(JOBS[name], store, client=client, set=changes, accept_changes=other_python)

    monkeypatch.setenv(SHIFT, least_edit)
    with pytest.raises(md.JobError, match="replayed"):
        resume(0.5)
    monkeypatch.delenv(SHIFT)
    assert resume(1)["price"] == kept["price"]
    assert_price(resume(0.5), exact, 0.5 * JOBS[name].method.rmse)
    monkeypatch.setenv(SHIFT, "0.001")  # which shows, now that the store has witnesses
    with pytest.raises(md.JobError, match="replayed"):
        resume(0.4)


def test_a_function_under_functools_cache_travels_and_resumes_once_it_has_filled(store, client):
    @functools.cache
    def weight(level):
        return 1.0 if level == 0 else weight(level - 1) / 4

    def sample(fine, coarse, samples, rng):
        z = rng.normal(size=samples)
        return tuple(None if k is None else (1 + z) * (1 + weight(k)) for k in (fine, coarse))

    md.run(own := job(md.Levels(sample=sample), None, rmse=0.05), store, client=client)
    assert weight(3) == 1 / 64
    assert_price(md.run(own, store, client=client, set=FINER), 1, 0.03)
