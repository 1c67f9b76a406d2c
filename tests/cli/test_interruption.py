"""Real processes, real signals."""

import shlex
import signal
import subprocess
import time

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.results.report import record
from tests.support import CLI, settings, strict_json

LONG = {"method.finest_level": 5, "method.budget": 5e8, "method.pilot": 10_000}


@pytest.fixture(scope="module")
def undisturbed(client):
    return md.run("inui-put", set=LONG, client=client)


def start(*arguments, cwd):
    command = [*CLI, *arguments, "--workers", "1", "--json"]
    return subprocess.Popen(
        command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def test_killed_again_and_again_it_resumes_to_the_same_bits(tmp_path, undisturbed, client):
    store = tmp_path / "s"
    with start("run", "inui-put", *settings(LONG), "--store", "s", cwd=tmp_path) as process:
        wait_for(store.exists, process)
        process.kill()
    for _ in range(2):
        before = md.open(store)["cost"]
        with start("resume", "s", cwd=tmp_path) as process:
            wait_for(lambda before=before: md.open(store)["cost"] > before, process)
            process.kill()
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
    partial = strict_json(out)
    assert (process.returncode, partial["status"]) == (3, "interrupted")
    assert "Traceback" not in err
    _, verb, path, *_ = shlex.split(err[err.index("mlmc-dist resume") :])
    assert md.open(tmp_path / path)["cost"] == partial["cost"] > 0
    resumed = subprocess.check_output([*CLI, verb, path, "--json"], cwd=tmp_path, text=True)
    assert strict_json(resumed) == record(undisturbed)
