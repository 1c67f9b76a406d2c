"""Real processes, real signals."""

import shlex
import signal
import subprocess

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.results.report import record
from tests.paced import paced_cli
from tests.runtime.watching import running, saved_cost, until
from tests.support import CLI, settings, strict_json

LONG = {"method.finest_level": 8, "method.budget": 1e5, "method.pilot": 100}  # 1400 batches


@pytest.fixture(scope="module")
def undisturbed(client):
    return md.run("inui-put", set=LONG, client=client)


def start(*arguments, cwd):
    return running(*arguments, "--workers", 1, "--json", program=paced_cli(0.03), cwd=cwd)


def test_killed_again_and_again_it_resumes_to_the_same_bits(tmp_path, undisturbed, client):
    store = tmp_path / "s"
    with start("run", "inui-put", *settings(LONG), "--store", "s", cwd=tmp_path):
        until(store.exists)
    for _ in range(2):
        before = saved_cost(store)
        with start("resume", "s", cwd=tmp_path):
            until(lambda before=before: saved_cost(store) > before)
        assert md.open(store).attrs["status"] == "unfinished"
        assert "price" not in xr.open_zarr(store)
    xr.testing.assert_identical(md.resume(store, client=client), undisturbed)


@pytest.mark.parametrize(
    ("number", "store"), [(signal.SIGINT, []), (signal.SIGTERM, ["--store", "my run"])]
)
def test_a_signal_saves_and_prints_the_command_that_resumes(tmp_path, undisturbed, number, store):
    with start("run", "inui-put", *settings(LONG), *store, cwd=tmp_path) as process:
        next(line for line in process.stderr if "remaining" in line)
        process.send_signal(number)
        out, err = process.stdout.read(), process.stderr.read()
        process.wait()
    partial = strict_json(out)
    assert (process.returncode, partial["status"]) == (3, "interrupted")
    assert "Traceback" not in err
    _, verb, path, *_ = shlex.split(err[err.index("mlmc-dist resume") :])
    assert md.open(tmp_path / path)["cost"] == partial["cost"] > 0
    resumed = subprocess.check_output([*CLI, verb, path, "--json"], cwd=tmp_path, text=True)
    assert strict_json(resumed) == record(undisturbed)
