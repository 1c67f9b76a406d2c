"""md.submit, on real clusters and real stores."""

import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.core.examples import examples
from mlmc_dist.job import background
from tests.support import SMALL_SWEEP, job

ENDLESS = job(kind="mc", scheme="exact", steps=1, samples=10**13, max_cost=1e18)


@pytest.fixture(autouse=True)
def no_run_is_left():
    yield
    background._cancel_all()


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


class Gate:
    """A `progress` function that holds the run up, once it has spent `cost`."""

    def __init__(self, cost=0):
        self.cost, self.reached, self.opened = cost, threading.Event(), threading.Event()

    def __call__(self, progress):
        if progress.cost >= self.cost:
            self.reached.set()
            self.opened.wait(120)


def test_it_gives_the_bits_of_md_run(client, tmp_path):
    run = md.submit("inui-put", tmp_path / "a.zarr", client=client, set=SMALL_SWEEP)
    xr.testing.assert_identical(run.result(), md.run("inui-put", set=SMALL_SWEEP))
    xr.testing.assert_identical(run.partial(), md.open(tmp_path / "a.zarr"))
    assert run.done()
    assert not run.cancel()


def test_it_can_be_watched_cancelled_and_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = md.submit(ENDLESS, "a.zarr")
    monkeypatch.chdir(tmp_path.parent)
    until(lambda: run.partial()["cost"] > 1e6)
    so_far = run.partial()
    assert so_far.attrs["status"] == "running"
    assert abs(so_far["price"] - 10.4506) < 4 * so_far["std_error"] < 0.06
    with pytest.raises(TimeoutError):
        run.result(timeout=0.01)
    assert not run.done()
    assert "running" in repr(run)

    assert run.cancel()
    assert run.done()
    with pytest.raises(CancelledError, match=r"md\.resume"):
        run.result()
    xr.testing.assert_identical(run.partial(), saved := md.open(tmp_path / "a.zarr"))
    assert saved["cost"] >= so_far["cost"]
    again = md.submit(ENDLESS, tmp_path / "a.zarr")
    until(lambda: again.partial()["cost"] > saved["cost"])
    assert again.cancel()


@pytest.mark.parametrize("name", examples())
def test_every_kind_of_job_has_a_dataset_from_the_start(name):
    run = md.submit(name, progress=(gate := Gate()))
    try:
        assert run.partial().attrs["status"] == "running"
    finally:
        threading.Timer(0.01, gate.opened.set).start()
        assert run.cancel()


def test_later_cells_do_not_change_the_functions_and_md_run_takes_the_store(tmp_path):
    def sample(fine, coarse, samples, rng):
        return shift[0] + rng.normal(size=samples), None

    shift = [5.0]
    own = md.Job(model=md.Levels(sample=sample), method=md.MC(steps=1, samples=10_000))
    run = md.submit(own, tmp_path / "a.zarr", progress=(gate := Gate()))
    shift[0] = 100.0
    gate.opened.set()
    assert abs(run.result()["value"] - 5) < 0.04
    shift[0] = 5.0
    xr.testing.assert_identical(md.run(own, tmp_path / "a.zarr"), run.result())


def test_a_bad_job_is_refused_at_once_and_a_failure_is_raised_by_result():
    with pytest.raises(md.JobError, match="rmse"):
        md.submit(job(rmse=-1))
    broken = md.Levels(sample=lambda fine, coarse, samples, rng: 1 / 0)
    run = md.submit(md.Job(model=broken, method=md.MC(steps=1, samples=100)))
    with pytest.raises(md.SamplingError, match="ZeroDivisionError"):
        run.result()
    assert run.partial().attrs["status"] == "unfinished"
    assert not run.cancel()


def test_a_missed_target_warns_where_the_result_is_asked_for():
    run = md.submit(job(kind="mlmc", rmse=1e-4, max_cost=1e6))
    until(run.done)
    with pytest.warns(RuntimeWarning, match="Status max_cost") as caught:
        run.result()
    assert caught[0].filename == __file__


def test_its_progress_function_may_cancel_it():
    runs = []
    runs.append(md.submit(ENDLESS, progress=lambda now: runs and runs[0].cancel()))
    with pytest.raises(CancelledError):
        runs[0].result(120)


def test_a_script_that_forks_and_ends_saves_the_run(tmp_path):
    script = f"""
import multiprocessing, time, mlmc_dist as md
run = md.submit({ENDLESS!r}, {str(tmp_path / "a.zarr")!r})
while not (cost := run.partial()["cost"].item()):
    time.sleep(0.01)
(child := multiprocessing.get_context("fork").Process()).start()
child.join()
print(cost)
"""
    words = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", script]
    ended = subprocess.run(words, capture_output=True, text=True, timeout=240)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert md.open(tmp_path / "a.zarr")["cost"] >= float(ended.stdout) > 0
