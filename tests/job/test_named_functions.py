import contextlib
import json
import shlex
import shutil
import sys

import pytest
from typer.testing import CliRunner

import mlmc_dist as md
from mlmc_dist.cli.app import app
from mlmc_dist.core.ledger import RunState
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.writer import Writer
from tests.samplers.solvers import decaying, serving, solver_job
from tests.support import assert_price, solve

SOLVER = """\
[model]
kind = "solver"
function = "{}"
inputs = 2
costs = [1, 4, 16]
[method]
rmse = 0.3
"""
FILE = """\
import threading
from sizes import GAP
LOCK = threading.Lock()
def solve(level, z):
    with LOCK:
        return z[0] + GAP * 4.0**-level * (1 + z[1])
"""


def write(folder, name="solver.py:solve", gap=0.3):
    folder.mkdir(exist_ok=True)
    (folder / "solver.py").write_text(FILE)
    (folder / "sizes.py").write_text(f"GAP = {gap}")
    (folder / "job.toml").write_text(SOLVER.format(name))
    return folder / "job.toml"


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize(
    "name", ["solver.py:solve", "solver:solve", f"{decaying.__module__}:decaying"]
)
def test_a_function_is_named_by_its_file_or_its_module(tmp_path, name):
    assert solve(write(tmp_path, name))["value"] == solve(solver_job(function=decaying))["value"]


def test_each_job_gets_its_own_files_as_they_are_now(tmp_path):
    paths = write(tmp_path / "a", gap=1), write(tmp_path / "b", gap=2)
    functions = [load_job(path).model.function for path in paths]
    functions.append(load_job(write(tmp_path / "a", gap=3)).model.function)
    assert [function(0, [0, 0]) for function in functions] == [1, 2, 3]


def test_a_file_runs_once_for_a_whole_grid(tmp_path, capsys):
    job = write(tmp_path)
    (tmp_path / "sizes.py").write_text("GAP = print('read') or 0.3")
    assert len(load_job(job, {"grid.seed": [1, 2, 3]}).study().functions) == 1
    assert capsys.readouterr().out == "read\n"


def test_the_files_reach_a_process_that_cannot_read_them(tmp_path):
    job = load_job(write(tmp_path / "job"), {"model.timeout": 60})
    shutil.rmtree(tmp_path / "job")
    result = md.run(job, workers=1)
    assert result["value"] == solve(solver_job(function=decaying))["value"]


def test_an_sde_and_a_payoff_are_named_too(tmp_path):
    (tmp_path / "parts.py").write_text(
        "def drift(t, x): return 0.05 * x\n"
        "def diffusion(t, x): return 0.2 * x\n"
        "def final(t, x): return x[-1]\n"
    )
    (tmp_path / "job.toml").write_text(
        'model = {kind = "sde", spot = 100, rate = 0.05, drift = "parts.py:drift", '
        'diffusion = "parts.py:diffusion"}\nmethod = {kind = "mc", steps = 16, samples = 4000}\n'
        'contract = {kind = "payoff", function = "parts.py:final", maturity = 1}'
    )
    assert_price(solve(tmp_path / "job.toml"), 100, 0.5, "std_error")


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("solve", FILE, 'Write "file.py:name"'),
        ("other.py:solve", FILE, "other.py cannot be read"),
        ("solver.py:slove", FILE, "Did you mean solve"),
        ("solver.py:GAP", FILE, "GAP is a float"),
        ("no_such_module:solve", FILE, "No module named"),
        ("solver.py:solve", "\n1 / 0", "ZeroDivisionError.*line 2"),
        ("solver.py:solve", "def solve(:", "SyntaxError.*line 1"),
        ("solver.py:solve", "raise SystemExit", "sys.exit"),
    ],
)
def test_a_name_that_leads_nowhere_is_explained(tmp_path, name, text, complaint):
    job = write(tmp_path, name)
    (tmp_path / "solver.py").write_text(text)
    with pytest.raises(md.JobError, match=f"model.function is .*{complaint}"):
        load_job(job)


def test_resume_prints_the_run_command_which_then_carries_on(tmp_path):
    job, store = write(tmp_path / "my job"), tmp_path / "s"
    command("run", job, "--store", store, "--set", "seed=7", "--workers", 1)
    with pytest.raises(md.JobError, match="mlmc-dist run") as refusal:
        command("resume", store, "--set", "method.rmse=0.1", "--workers", 1)
    _, *words = shlex.split(str(refusal.value).splitlines()[-1])
    (tmp_path / "my job/solver.py").write_text(FILE.replace("z[0] +", "0 + z[0] +") + "print(1)")
    with pytest.raises(md.JobError, match="--accept-changes"):
        command(*words)
    result = json.loads(command(*words, "--accept-changes", "--json").stdout)
    assert result["rmse"] <= 0.1
    assert json.loads(md.open(store).attrs["job"])["seed"] == 7


@pytest.mark.parametrize("is_forged", [False, True])
@pytest.mark.parametrize("way", ["file", "module", "command", "url", "grid"])
def test_nothing_that_a_store_names_is_imported_run_or_contacted(
    tmp_path, monkeypatch, client, way, is_forged
):
    """A forged store spells out what a real one keeps only a digest of."""
    trace, store, module = tmp_path / "trace", tmp_path / "s", f"traced_{way}_{is_forged}"
    (file := tmp_path / f"{module}.py").write_text(
        f"def touch(): open({str(trace)!r}, 'w').close()\ntouch()\n"
        "def solve(level, z): return touch() or z[0]"
    )
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # it is slow
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with serving() as (url, requests):
        keys = {
            "file": {"function": f"{file}:solve"},
            "module": {"function": f"{module}:solve"},
            "command": {"command": ["sh", "-c", f"touch {trace}; cksum | cut -c 2 | sed s/^/0./"]},
            "url": {"url": url, "name": "forward"},
            "grid": {},
        }[way]
        job = solver_job({"rmse": 1}, costs=[1], **keys)
        job |= {} if keys else {"grid": {"model.function": [f"{module}:solve"]}}
        if is_forged:
            with Writer.hold(store, job) as (writer, _):
                writer.save(RunState())
        else:
            md.run(job, store, client=client)
            assert trace.exists() or requests
        trace.unlink(missing_ok=True)
        requests.clear()
        sys.modules.pop(module, None)

        assert md.open(store).attrs["status"] == ("unfinished" if is_forged else "converged")
        assert command("show", store).exit_code == 0
        with contextlib.suppress(md.JobError if is_forged else ()):  # which has nothing to draw
            command("plot", store, "--out", tmp_path / "plots")
        with pytest.raises(md.JobError, match=r"mlmc-dist run .* --store"):
            md.resume(store, set={"method.rmse": 0.01})
        with pytest.raises(md.JobError, match=r"mlmc-dist run .* --store"):
            command("resume", store, "--set", "method.rmse=0.01")
        assert not trace.exists()
        assert not requests
