"""A user's classes in stores and on other processes. A store treats them as it treats functions."""

import contextlib
import json
import os
import shlex
import subprocess
import sys

import pytest
from distributed import Client

import mlmc_dist as md
from mlmc_dist.core import own_parts
from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime.store import read
from mlmc_dist.runtime.writer import Writer
from tests.finance.conformance.trial_parts import GAP as KERNEL_GAP
from tests.job.test_named_functions import command
from tests.parts.documented import GAP, cell, gap_price, source
from tests.support import CALL, GBM, assert_price, job, solve

JOB_FILE = """\
parts = ["{}:Gap"]
model = {{ kind = "gbm", spot = 100, rate = 0.05, volatility = 0.2 }}
contract = {{ kind = "gap", strike = 100, trigger = 115, maturity = 1 }}
method = {{ rmse = 0.2 }}
"""
SCALED = source("Gap").replace("return np.where", "return SIZE * np.where")


@pytest.fixture(scope="module")
def processes():
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **where) as client:
        yield client


def forget_classes():
    for key in [key for key, one in own_parts._REGISTER.items() if not own_parts.is_built_in(one)]:
        del own_parts._REGISTER[key]


@pytest.fixture(params=["contract", "model", "method", "book", "grid", "kernel"])
def own_job(request, gap, cev, textbook):
    kinds = {"contract.kind": ["gap"], "contract.trigger": [110, 120]}
    return {
        "contract": job(GBM, gap, rmse=0.4),
        "model": job(cev, CALL, rmse=0.4),
        "method": job() | {"method": textbook(rmse=0.4, scheme="euler")},
        "book": job(GBM, {"kind": "book", "trades": [CALL, GAP]}, rmse=0.4),
        "grid": job(GBM, GAP, rmse=0.4) | {"grid": kinds},
        "kernel": job(GBM, KERNEL_GAP, rmse=0.4),
    }[request.param]


def test_it_is_stored_refined_and_opened_without_its_class(own_job, client, tmp_path):
    first = md.run(own_job, store := tmp_path / "s", client=client)
    assert first["price"].equals(solve(own_job)["price"])
    finer = md.run(own_job, store, client=client, set={"method.rmse": 0.1})
    assert finer["rmse"].max() <= 0.1 < first["rmse"].min()
    forget_classes()
    assert md.open(store).equals(finer)
    assert md.resume(store).equals(finer)
    with pytest.raises(md.JobError, match=r"md\.run\(job, store="):
        md.resume(store, set={"method.rmse": 0.05})


def test_an_interrupted_run_shows_its_result_so_far_and_resumes_to_the_same_bits(
    gap, client, tmp_path
):
    class Stopping(md.parts.Method):
        kind: str = "stopping"

        def plan(self, estimate):
            if estimate.levels and (tmp_path / "stop").exists():
                (tmp_path / "stop").unlink()
                raise KeyboardInterrupt
            return {0: 50_000 if estimate.levels else 5000}

    own, store = job(GBM, gap) | {"method": Stopping(scheme="exact")}, tmp_path / "s"
    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        md.run(own, store, client=client)
    so_far = md.open(store)
    assert so_far.attrs["status"] == "unfinished"
    assert_price(so_far, gap_price(), 0.3)
    with pytest.raises(md.JobError, match="a store holds no code"):
        md.resume(store)
    assert md.run(own, store, client=client)["price"] == solve(own)["price"]


def test_a_fault_in_a_method_loses_no_sample(client, tmp_path):
    def run(code):
        own = job() | {"method": cell(code)(rmse=0.1)}
        return md.run(own, tmp_path / "s", client=client, accept_changes=True)

    with pytest.raises(ZeroDivisionError):
        run(source("Textbook").replace("total = ", "total = 1 / 0 + "))
    assert read(tmp_path / "s").checkpoint.state.spent() >= 2000 * (1 + 2 + 4)
    assert_price(run(source("Textbook")), gap_price(100), 0.1)


def test_a_store_takes_the_same_cell_again_and_refuses_an_edited_one(client, tmp_path):
    def run(code, size=1, **keys):
        cell(code, {"SIZE": size})
        return md.run(job(GBM, GAP, rmse=0.3), tmp_path / "s", client=client, **keys)

    first = run(SCALED)
    assert run(SCALED.replace("Pays", "It pays")).equals(first)
    for edit in [(SCALED, 2), (SCALED.replace("0.2 *", "0.3 *"),), (source("Gap"),)]:
        with pytest.raises(md.JobError, match="your class Gap, has changed"):
            run(*edit)
    with pytest.raises((md.JobError, md.StoreError), match="samples"):
        run(SCALED, 2, accept_changes=True)
    assert run(source("Gap"), accept_changes=True)["price"] == first["price"]


def test_other_processes_get_a_notebooks_classes_as_they_are_now(processes, cev, textbook):
    namespace, method = {"SIZE": 1}, {"method": textbook(rmse=0.3)}
    contract = cell(SCALED, namespace)(**GAP)
    prices = []
    for step in ("first", "a global changes", "the cell is edited"):
        if step == "a global changes":
            namespace["SIZE"] = 2
        if step == "the cell is edited":
            contract = cell(SCALED.replace("SIZE", "SIZE / 4"), namespace)(**GAP)
        prices.append(md.run(own := job(cev, contract) | method, client=processes)["price"].item())
        assert prices[-1] == solve(own)["price"]
    assert prices[1:] == pytest.approx([2 * prices[0], prices[0] / 2], rel=0.2)


def test_a_script_resumes_its_own_store_in_a_new_interpreter(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import sys\n{source('Gap')}{source('Textbook')}"
        "method = Textbook(rmse=sys.argv[1])\n"
        f"md.run(md.Job(model={GBM}, contract={GAP}, method=method), 's', workers=1)"
    )
    for k, rmse in enumerate([1, 0.1]):
        environment = os.environ | {"PYTHONHASHSEED": str(k)}
        words = [sys.executable, "script.py", str(rmse)]
        subprocess.run(words, cwd=tmp_path, env=environment, check=True, timeout=300)
        assert (md.open(tmp_path / "s")["rmse"] <= 0.1) == (rmse == 0.1)


def test_a_job_file_names_a_class_which_reaches_workers_that_lack_its_file(processes, tmp_path):
    (tmp_path / "gap.py").write_text(source("Gap"))
    (file := tmp_path / "job.toml").write_text(JOB_FILE.format("gap.py"))
    assert_price(md.run(file, client=processes), gap_price(), 0.2)


def test_resume_prints_the_run_command_which_then_carries_on(tmp_path):
    (tmp_path / "gap.py").write_text(source("Gap"))
    (file := tmp_path / "job.toml").write_text(JOB_FILE.format("gap.py"))
    command("run", file, "--store", store := tmp_path / "s", "--workers", 1)
    with pytest.raises(md.JobError, match="mlmc-dist run") as refusal:
        command("resume", store, "--set", "method.rmse=0.1", "--workers", 1)
    _, *words = shlex.split(str(refusal.value).splitlines()[-1])
    assert json.loads(command(*words, "--json").stdout)["rmse"] <= 0.1


@pytest.mark.parametrize("way", ["real", "a name in parts", "a kind alone"])
def test_no_class_that_a_store_names_is_imported_or_called(tmp_path, monkeypatch, client, way):
    """The forged stores spell out what a real one keeps only a digest of."""
    trace, store = tmp_path / "trace", tmp_path / "s"
    (tmp_path / "traced.py").write_text(
        f"def touch(): open({str(trace)!r}, 'w').close()\ntouch()\n"
        f"{source('Gap')}    def check(self): touch()\n"
    )
    (file := tmp_path / "job.toml").write_text(JOB_FILE.format("traced"))
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # it is slow
    monkeypatch.chdir(tmp_path)
    md.run(file, store if way == "real" else None, client=client)
    if way != "real":
        forged = job(GBM, GAP, rmse=1) | ({"parts": ["traced:Gap"]} if "parts" in way else {})
        with Writer.hold(store, forged) as (writer, _):
            writer.save(RunState())
    trace.unlink()
    sys.modules.pop("traced", None)

    for words in (["show"], ["plot", "--out", tmp_path / "plots"], ["resume"]):
        with contextlib.suppress(() if way == "real" else (md.JobError, md.StoreError)):
            assert command(words[0], store, *words[1:]).exit_code == 0
    with pytest.raises((md.JobError, md.StoreError)):
        md.resume(store, set={"method.rmse": 0.01})
    assert not trace.exists()
