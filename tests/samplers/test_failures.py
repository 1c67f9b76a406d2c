import json
import math
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest
from scipy import stats

import mlmc_dist as md
from mlmc_dist.results.report import record
from mlmc_dist.samplers.children import Owner
from tests.samplers.solvers import (
    PYTHON,
    SCRIPT,
    decaying,
    few,
    is_gone,
    serving,
    solver_job,
    wait_for,
)
from tests.support import CLI, assert_price, solve

# It starts a child, and one that leaves its session and its tree; notes all three; and hangs.
HANGING = """sleep 999 & a=$!; b=$(setsid sleep 999 >/dev/null & echo $!)
echo $$ $a $b >> "$0"; wait"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def raises(level, z):
    return 1 / 0 if level == 1 else decaying(level, z)


def pids(path):
    return list(map(int, path.read_text().split())) if path.exists() else []


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (raises, r"ZeroDivisionError.*line \d+ of .*test_failures"),
        (lambda level, z: math.nan if level == 1 else z[0], "NaN"),
        (lambda level, z: [1, math.inf] if level == 1 else z, "inf in component 1"),
        (lambda level, z: None if level == 1 else z[0], "no number"),
    ],
)
def test_a_failure_names_the_level_and_the_inputs(function, cause):
    seen = []
    with pytest.raises(md.SamplingError, match=cause) as raised:
        solve(solver_job(function=lambda k, z: seen.append(z.tolist()) or function(k, z)))
    assert f"level 1 with inputs {json.dumps(seen[-1])}" in str(raised.value)


@pytest.mark.parametrize(
    "function",
    [
        lambda level, z: [z[0]] * (2 + level),
        lambda level, z: {"value": z[0], **({"hit": 1} if z[0] > 0 else {})},
    ],
)
def test_outputs_must_keep_their_form(function):
    with pytest.raises(md.SamplingError, match="same outputs every time"):
        solve(solver_job(function=function, on_failure="skip"))


def test_retries_have_the_same_inputs_and_leave_no_trace():
    calls = []

    def flaky(level, z):
        calls.append(level)
        return decaying(level, z) if len(calls) % 3 == 0 else math.nan

    result = solve(solver_job(function=flaky, retries=2))
    assert result.drop_attrs().identical(solve(solver_job(function=decaying)).drop_attrs())
    with pytest.raises(md.SamplingError, match="tried 2 times"):
        solve(solver_job(function=flaky, retries=1))


@pytest.mark.parametrize("kind", ["mlmc", "mlqmc"])
def test_skipping_estimates_the_mean_of_what_succeeds_and_counts_the_rest(kind):
    failed, spent = [], []

    def bounded(level, z):
        spent.append(level)
        return failed.append(z[0]) if z[0] > 1 else z[0]

    method = {"kind": kind, "rmse": 0.02}
    result = solve(solver_job(method, function=bounded, on_failure="skip"))
    assert_price(result, stats.truncnorm(-math.inf, 1).mean(), 0.02)
    assert result["failures"].dims == ("level",)
    assert int(result["failures"].sum()) == len(set(failed)) > 20
    assert record(result)["levels"][0]["failures"] == result["failures"][0]
    assert float(result["cost"]) >= sum(4**level for level in spent)
    assert "bias" in result.attrs["warnings"]


def test_a_level_that_always_fails_is_not_skipped():
    with pytest.raises(md.SamplingError, match="30 samples in a row"):
        solve(solver_job(function=raises, on_failure="skip"))


def test_a_run_that_failed_resumes_with_another_policy(client, tmp_path):
    def fragile(level, z):
        return math.nan if z[0] > 1.5 else decaying(level, z)

    job = solver_job({"rmse": 0.1}, function=fragile)
    with pytest.raises(md.SamplingError):
        md.run(job, tmp_path / "s", client=client)
    with pytest.warns(RuntimeWarning, match="skipped"):
        result = md.run(job, tmp_path / "s", client=client, set={"model.on_failure": "skip"})
    assert result.identical(solve(job, {"model.on_failure": "skip"}))
    assert md.open(tmp_path / "s").identical(result)


def test_only_a_failed_commands_folder_is_kept(scratch):
    script = 'test -z "$(ls -A)" && touch mesh && seq 100 >&2 && echo "$0" >&2; exit 3'
    solve(solver_job(few(), command=["sh", "-c", "touch mesh; echo 1"], scale=0))
    with pytest.raises(md.SamplingError, match="exit status 3") as raised:
        solve(solver_job(command=["sh", "-c", script, "$(diverged)"], retries=1))
    (folder,) = scratch.iterdir()
    assert str(folder) in str(raised.value)
    assert re.search(r"100\s+\$\(diverged\)", str(raised.value))
    assert (folder / "mesh").exists()
    assert json.loads((folder / "mlmc-stdin.txt").read_text())["level"] in range(3)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["true"], "printed nothing"),
        (["echo", "done"], '"done", not JSON'),
        (["echo", "NaN"], "NaN"),
        (["sh", "-c", "kill -9 $$"], "signal 9"),
        (["no-such-solver"], "cannot start"),
    ],
)
def test_a_command_says_how_it_failed(command, cause):
    with pytest.raises(md.SamplingError, match=cause):
        solve(solver_job(command=command))


def test_a_commands_result_may_be_long():
    script = "import json; print('x' * 10**6); print(json.dumps(list(range(10**4))), end='\\n\\n')"
    result = solve(solver_job(few(2), command=[*PYTHON, "-c", script], scale=0))
    assert list(result["value"].values) == list(range(10**4))


def test_a_time_out_ends_a_command_with_all_its_children(tmp_path):
    with pytest.raises(md.SamplingError, match="timed out"):
        solve(solver_job(command=["sh", "-c", HANGING, tmp_path / "pids"], timeout=1))
    assert list(map(is_gone, pids(tmp_path / "pids"))) == [True] * 3


def test_an_interruption_ends_the_commands_on_a_borrowed_cluster(client, tmp_path):
    def interrupt(progress):
        if pids(tmp_path / "pids"):
            raise KeyboardInterrupt

    job = solver_job(command=["sh", "-c", HANGING, tmp_path / "pids"])
    with pytest.raises(KeyboardInterrupt):
        md.run(job, client=client, progress=interrupt)
    assert all(map(is_gone, pids(tmp_path / "pids")))


def test_a_kill_just_as_a_command_starts_leaves_no_folder(tmp_path):
    (folder := tmp_path / "work").mkdir()
    script = (
        "import os, sys; from mlmc_dist.samplers import children\n"
        "children._RUNNING.add = lambda child: os.kill(os.getpid(), 9)\n"
        "children.Child(children.Owner(), ['true'], sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, folder]).returncode == -signal.SIGKILL
    wait_for(lambda: not folder.exists())


def test_commands_do_not_outlive_a_run_that_is_killed(tmp_path, scratch):
    command = json.dumps(["sh", "-c", HANGING, str(tmp_path / "pids")])
    text = f'method.rmse = 1\n[model]\nkind = "solver"\ninputs = 1\ncommand = {command}'
    (tmp_path / "job.toml").write_text(text)
    words, environment = [*CLI, "run", tmp_path / "job.toml"], {"TMPDIR": str(scratch)}
    with subprocess.Popen([*words, "--workers", "1"], env=os.environ | environment) as run:
        try:
            wait_for(lambda: pids(tmp_path / "pids"))
        finally:
            run.send_signal(signal.SIGKILL)
    wait_for(lambda: all(map(is_gone, pids(tmp_path / "pids"))))
    wait_for(lambda: not list(scratch.glob("mlmc-solver-*")))


@pytest.mark.parametrize(
    ("trouble", "timeout", "cause"),
    [(lambda: sum(range(10**15)), 0.2, "timed out"), (lambda: os._exit(7), 60, "exit status 7")],
)
def test_with_a_time_out_a_function_can_hang_or_crash(tmp_path, trouble, timeout, cause):
    def function(level, z):
        Path(tmp_path, "pids").write_text(str(os.getpid()))
        trouble()

    with pytest.raises(md.SamplingError, match=cause):
        solve(solver_job(function=function, timeout=timeout))
    assert all(map(is_gone, pids(tmp_path / "pids")))


INVALID = 500, {"error": {"type": "InvalidOutput", "message": "it diverged"}}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (INVALID, "InvalidOutput: it diverged"),
        ((502, "Bad Gateway"), "status 502"),
        ([[1, 2]], r"sizes \[2\], for the sizes \[1\]"),
        (None, "dropped the connection"),
    ],
)
def test_a_servers_faults_are_named_and_tried_again(monkeypatch, fault, cause):
    monkeypatch.setattr(Owner, "pause", lambda self, until: None)
    calls = []

    def every_other(level, z):
        calls.append(level)
        return fault if len(calls) % 2 else decaying(level, z)

    with serving(every_other) as (url, _):
        result = solve(solver_job(few(), url=url, name="forward", retries=1))
        with pytest.raises(md.SamplingError, match=cause):
            solve(solver_job(few(), url=url, name="forward"))
    assert float(result["value"]) == float(solve(solver_job(few(), function=decaying))["value"])


def test_a_server_that_does_not_answer_times_out():
    released = threading.Event()
    with serving(lambda *_: released.wait() and None) as (url, _):
        with pytest.raises(md.SamplingError, match="timed out"):
            solve(solver_job(url=url, name="forward", timeout=0.2))
        released.set()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"name": "froward"}, "Did you mean forward"), ({"inputs": 3}, r"the sizes \[2\]")],
)
def test_a_job_that_does_not_fit_the_server_is_not_skipped(keys, cause):
    with serving() as (url, _), pytest.raises(md.SamplingError, match=cause):
        solve(solver_job(**{"url": url, "name": "forward", "on_failure": "skip", **keys}))


def test_a_server_that_is_down_is_not_skipped():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(md.SamplingError, match="cannot be reached"):
            solve(solver_job(url=url, name="forward", on_failure="skip"))


def test_a_proxy_does_not_catch_a_loopback_server(monkeypatch):
    with serving() as (proxy, proxied), serving(lambda *_: [[1], [2, 3]], (2,), (1, 2)) as (url, _):
        monkeypatch.setenv("http_proxy", proxy)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        result = solve(solver_job(few(), url=url, name="forward", scale=0))
    assert (list(result["value"].values), proxied) == ([1, 2, 3], [])


def test_a_script_is_found_beside_the_job_and_an_edit_is_noticed(client, tmp_path):
    (tmp_path / "solver.py").write_text(SCRIPT)
    model = f'kind = "solver"\ninputs = 2\ncommand = {json.dumps([*PYTHON, "solver.py"])}'
    (job := tmp_path / "job.toml").write_text(f"[model]\n{model}")
    keys = {"store": tmp_path / "s", "client": client, "set": {"method": few()}}
    first = md.run(job, **keys)
    (tmp_path / "solver.py").write_text(f"# tidied\n{SCRIPT}")
    with pytest.raises(md.JobError, match=r"your command .*solver.py, has changed"):
        md.run(job, **keys)
    assert md.run(job, **keys, accept_changes=True)["value"] == first["value"]
    (tmp_path / "solver.py").write_text(SCRIPT.replace("0.3", "0.4"))
    with pytest.raises(md.JobError, match="different problem"):
        md.run(job, **keys, accept_changes=True)
