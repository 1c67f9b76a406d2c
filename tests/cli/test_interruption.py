"""Real processes, real signals."""

import shlex
import signal

import pytest
import xarray as xr

import mlmc_dist as md
from tests.paced import paced_cli
from tests.runtime.watching import running, saved_cost, until
from tests.support import settings, strict_json

LONG = {"method.finest_level": 5, "method.budget": 1e5, "method.pilot": 100}
MOST_BATCHES = 30  # after which a process stalls, so that two of them cannot finish the job


@pytest.fixture(scope="module")
def undisturbed(client):
    return md.run("inui-put", set=LONG, client=client)


def start(*arguments, cwd):
    return running(
        *arguments, "--workers", 1, "--json", program=paced_cli(0.05, MOST_BATCHES), cwd=cwd
    )


def test_killed_again_and_again_it_resumes_to_the_same_bits(tmp_path, undisturbed, client):
    store = tmp_path / "s"
    for arguments in ("run", "inui-put", *settings(LONG), "--store", "s"), ("resume", "s"):
        before = saved_cost(store)
        with start(*arguments, cwd=tmp_path) as process:
            until(lambda before=before: saved_cost(store) > before)
            with pytest.raises(md.StoreError, match="another run is writing"):
                md.resume(store, client=client)
            live = md.open(store)
            process.kill()
            assert process.wait() == -signal.SIGKILL
        assert live.attrs["status"] == "unfinished"
        assert before < live["cost"] <= md.open(store)["cost"]
        assert not xr.open_zarr(store).variables
    xr.testing.assert_identical(md.resume(store, client=client), undisturbed)


def test_ctrl_c_saves_a_run_without_a_store_and_says_how_to_resume(tmp_path, undisturbed, client):
    with start("run", "inui-put", *settings(LONG), cwd=tmp_path) as process:
        next(line for line in process.stderr if "remaining" in line)
        process.send_signal(signal.SIGINT)
        out, err = process.stdout.read(), process.stderr.read()
        process.wait()
    partial = strict_json(out)
    assert (process.returncode, partial["status"]) == (3, "interrupted")
    assert "Traceback" not in err
    _, _, path, *_ = shlex.split(err[err.index("mlmc-dist resume") :])
    assert md.open(tmp_path / path)["cost"] == partial["cost"] > 0
    xr.testing.assert_identical(md.resume(tmp_path / path, client=client), undisturbed)
