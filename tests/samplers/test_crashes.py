"""A crash in a solver's function is a failure like any other."""

import ctypes
import importlib
import os
import resource
import sys
import time

import pytest

import mlmc_dist as md
from tests.samplers.solvers import few, solver_job
from tests.support import cli, solve, strict_json

ABORTING = """
import os, resource

def solve(level, z):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    return os.abort() if z[0] > 1 else z[0]
"""
JOB = """
method = { kind = "mc", steps = 1, samples = 12 }

[model]
kind = "solver"
function = "solver.py:solve"
inputs = 2
costs = [1, 4, 16]
on_failure = "skip"
"""


def test_inputs_that_abort_are_skipped_like_those_that_raise(tmp_path):
    (tmp_path / "solver.py").write_text(ABORTING)
    (tmp_path / "job.toml").write_text(JOB)
    run = cli("run", tmp_path / "job.toml", "--workers", 2, "--json")
    assert run.returncode == 0
    raising = lambda level, z: 1 / 0 if z[0] > 1 else z[0]  # noqa: E731
    expected = solve(solver_job(few(12), function=raising, on_failure="skip"))
    found = strict_json(run.stdout)
    assert found["price"] == float(expected["value"])
    assert found["levels"][0]["failures"] == int(expected["failures"][0]) > 0


@pytest.mark.parametrize(
    ("crash", "cause"),
    [
        (lambda: ctypes.string_at(1, 1), "signal 11"),
        (lambda: os._exit(0), "exit status 0"),
        (lambda: os._exit(3) if os.fork() else time.sleep(999), "exit status 3"),
    ],
    ids=["segfault", "exit", "exit that leaves a fork"],
)
def test_a_crash_stops_the_run_and_names_the_inputs(client, crash, cause):
    def function(level, z):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        crash()

    with pytest.raises(md.SamplingError, match=rf"level 0 with inputs \[.*{cause}"):
        md.run(solver_job(few(), function=function), client=client)


def test_a_crash_is_tried_again(client, tmp_path):
    def once(level, z):
        if not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(1)
        return z[0]

    result = md.run(solver_job(few(), function=once, retries=1), client=client)
    assert result["value"] == solve(solver_job(few(), function=lambda level, z: z[0]))["value"]


def test_a_value_that_was_set_in_a_module_is_not_lost(client, tmp_path, monkeypatch, caplog):
    (tmp_path / "shifted.py").write_text("SHIFT = 0\ndef solve(level, z): return SHIFT + z[0]")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "shifted", module := importlib.import_module("shifted"))
    module.SHIFT = 100
    caplog.set_level("WARNING")
    assert md.run(solver_job(few(), function=module.solve), client=client)["value"] > 90
    assert "one thread at a time" in caplog.text
    with pytest.raises(md.SamplingError, match="not the same when imported afresh"):
        md.run(solver_job(few(), function=module.solve, timeout=60), client=client)
