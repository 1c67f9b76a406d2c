import json
import os
import shlex
import signal
import subprocess
from importlib import resources

import dask.config
import pytest
import yaml

import mlmc_dist as md
from mlmc_dist.runtime.clusters import Placement
from mlmc_dist.runtime.clusters.cluster_file import read_cluster_file
from mlmc_dist.runtime.clusters.job_script import load_jobqueue
from mlmc_dist.runtime.clusters.sections import Local, Slurm
from tests.support import ROOT, cli, strict_json

SHIPPED = ROOT / "scheduler_configs"
SLURM = "jobqueue:\n  slurm:\n    cores: 4\n    memory: 8GB\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "cluster.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def script(path):
    return Placement(cluster=path).submission()[1]


def test_the_shipped_files_say_what_their_names_do():
    targets = {path.stem: read_cluster_file(path).target for path in SHIPPED.glob("*.yaml")}
    assert targets == {
        "laptop": Local(processes=1),
        "node": Local(processes=8),
        "scheduler": "tcp://127.0.0.1:8786",
        "slurm": targets["slurm"],
    }
    assert Placement(cluster=SHIPPED / "slurm.yaml", workers=9).submission()[0] == 3


def test_the_command_line_prints_a_shipped_file():
    assert cli("clusters", "driver").stdout == (SHIPPED / "driver.sbatch").read_text()


@pytest.mark.parametrize(
    "content",
    [
        SLURM.encode("utf-8-sig"),
        SLURM.replace("\n", "\r\n").encode("utf-16"),
        f"# café\n{SLURM}".encode("cp1252"),
        SLURM.upper().replace("\n", " \t\n"),
        SLURM.replace("  ", "\t"),
        SLURM.replace(" 4", '\xa0" 4 "'),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(save, content):
    target = read_cluster_file(save(content)).target
    assert (target.cores, target.memory) == (4, "8GB")


def test_a_sites_file_serves_as_it_is(save):
    load_jobqueue()
    template = resources.files("dask_jobqueue").joinpath("jobqueue.yaml").read_text()
    before, after = template.split("  slurm:")
    for key, value in [("cores", 36), ("memory", "100GB"), ("job-extra", "[--qos=low]")]:
        after = after.replace(f"{key}: null", f"{key}: {value}", 1)
    others = "distributed:\n  worker:\n    memory: {spill: false}\nlabextension: {factory: {}}\n"
    lines = script(save(f"{before}  slurm:{after}{others}")).splitlines()
    assert {"#SBATCH --cpus-per-task=36", "#SBATCH --qos=low"} <= set(lines)


def test_dasks_own_configuration_fills_in_what_a_file_leaves_out(save):
    with dask.config.set({"jobqueue.slurm": {"account": "physics", "cores": 2}}):
        target = read_cluster_file(save(SLURM)).target
    assert target == Slurm(cores=4, memory="8GB", account="physics")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("comm.compression", "lz4"),
        ("scheduler.bandwidth", "1GB"),
        ("worker.memory.max-spill", "10GB"),
        ("worker.memory.max-spill", 10**9),
        ("scheduler.default-task-durations", {"rechunk_splits": "1s"}),
    ],
)
def test_what_dask_takes_is_passed_on_as_it_is(save, key, value):
    given = {}
    dask.config.set({f"distributed.{key}": value}, config=given)
    assert read_cluster_file(save(SLURM + yaml.safe_dump(given))).settings == given


@pytest.fixture
def own_config(tmp_path, monkeypatch):
    """Save the user's own Dask configuration, and have Dask read it and its variables."""

    def load(text):
        (path := tmp_path / "jobqueue.yaml").write_text(text)
        monkeypatch.setattr(dask.config, "paths", [str(path)])
        found = dask.config.collect(dask.config.paths)
        load_jobqueue()
        merged = dask.config.merge(dask.config.get("jobqueue"), found["jobqueue"])
        monkeypatch.setitem(dask.config.config, "jobqueue", merged)

    return load


@pytest.mark.parametrize("name", ["0123", "2024_01", "1.10", "0x1F", "2026-01-31", "4711"])
@pytest.mark.parametrize("is_own", [False, True])
def test_yaml_does_not_make_numbers_of_times_and_names(save, own_config, name, is_own):
    keys = f"    walltime: 12:00:00\n    account: {name}\n    queue: {name}\n"
    keys += f"    worker_extra_args: [--resources, {name}]\n"
    own_config(SLURM + keys * is_own)
    text = script(save(SLURM + keys * (not is_own)))
    assert {"#SBATCH -t 12:00:00", f"#SBATCH -A {name}", f"#SBATCH -p {name}"} <= set(
        text.splitlines()
    )
    assert f"--resources {name}" in text


def test_a_variable_and_then_the_program_override_the_users_files(save, own_config, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__ACCOUNT", "1e5")
    own_config(f"{SLURM}    walltime: 12:00:00\n    account: 0123\n")
    with dask.config.set({"jobqueue.slurm.walltime": 90}):
        target = read_cluster_file(save(SLURM)).target
    assert (target.account, target.walltime) == ("1e5", "90")


def test_a_wall_time_that_looks_like_seconds_is_named(save):
    with dask.config.set(yaml.safe_load("jobqueue.slurm.walltime: 12:00:00")):
        (line,) = Placement(cluster=save(f"{SLURM}    interface: lo")).cautions()
    assert "walltime: SLURM reads 43200 as minutes, which is 30 days" in line


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{SLURM}    waltime: 10", "slurm.waltime is 10, .* Did you mean walltime?"),
        (f"{SLURM}    log-dir: x", "slurm.log-dir .* Did you mean log-directory?"),
        (f"{SLURM}    scheduler-options: {{hots: x}}", "options.hots .* Did you mean host?"),
        (f"{SLURM}distributed: {{schedular: {{}}}}", "schedular .* Did you mean scheduler?"),
        (SLURM.replace("jobqueue", "jobque"), "jobque .* Did you mean jobqueue?"),
        (SLURM.replace("slurm", "slrum"), "slrum .* Did you mean slurm?"),
        (f"{SLURM}  queue: main", 'jobqueue.queue is "main", but is out of place'),
        (SLURM.replace("slurm", "pbs"), "has pbs, and only slurm and local"),
        (SLURM.replace("4", "many"), 'cores is "many", but must be a number. Give'),
        (SLURM.replace("8GB", "8"), "memory is 8, but must be a size with its unit"),
        (SLURM.replace("8GB", "null"), "memory is missing. Give"),
        (f"{SLURM}    Cores: 2", "cores is on both lines 3 and 5"),
        (f"{SLURM}    processes: 5", "processes is 5, .* Give at most 4"),
        (f"{SLURM}    walltime: 2 hours", 'walltime is "2 hours", .* "01:30:00"'),
        (f"{SLURM}    interface: absent0", 'interface is "absent0", which this machine'),
        (f'{SLURM}    queue: "main\\necho"', "queue is .*, but must be one line"),
        (f"{SLURM}    worker-extra-args: [--name, x]", "but the run sets --name"),
        (f"{SLURM}   queue: main", 'line 5, "queue: main", is not valid YAML'),
        (f"{SLURM}distributed: {{comm: {{tls: {{ca-file: ~/absent}}}}}}", "which is no file"),
        (f"{SLURM}distributed: {{scheduler: {{work-stealing: lz4}}}}", 'work-stealing is "lz4"'),
        (f"{SLURM}distributed: {{scheduler: {{allowed-failures: few}}}}", 'failures is "few"'),
        ('{"type": "Scheduler", "address": "inproc://a/1/1"}', "address is .*, which is no addr"),
        ("scheduler-address: 8786", "scheduler-address is 8786, which is no address"),
        ("jobqueue: {local: {core: 2}}", "local.core is 2, .* Did you mean cores?"),
        ("cores = 4", "must be a table"),
        ("", "names no cluster"),
    ],
)
def test_a_bad_file_is_refused_by_key_and_value(save, content, message):
    with pytest.raises(md.JobError, match=f"cluster.yaml: .*{message}"):
        Placement(cluster=save(content))


@pytest.mark.parametrize("cluster", ["absent.yaml", "tcp://127.0.0.1", "http://127.0.0.1:8787", 4])
def test_what_is_neither_file_nor_address_is_refused(cluster):
    with pytest.raises(md.JobError, match=f"cluster is .?{cluster}"):
        Placement(cluster=cluster)


@pytest.mark.filterwarnings("ignore:This machine.s name")
def test_a_machine_without_slurm_is_bad_input_and_nothing_is_written(save, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(md.JobError, match="has no sbatch"):
        md.run("asian-call", tmp_path / "x", cluster=(path := save(SLURM)))
    assert list(tmp_path.iterdir()) == [path]


def test_a_dry_run_gives_the_script_and_writes_nothing(save, tmp_path):
    path, home = save(SLURM), {**os.environ, "HOME": str(tmp_path)}
    home["DASK_CONFIG"] = os.devnull  # dask-jobqueue copies its defaults there
    arguments = "--cluster", "~/cluster.yaml", "--workers", 8, "--dry-run", "--json"
    plan = strict_json(cli("run", "inui-put", *arguments, cwd=tmp_path, env=home).stdout)
    assert plan["jobs"] == 2
    assert "#SBATCH --cpus-per-task=4" in plan["job_script"]
    assert list(tmp_path.iterdir()) == [path]


def test_users_text_reaches_the_worker_as_text(save, tmp_path):
    odd = "a b; touch x `touch y` $(touch z) 'q' \"r\" *"
    python = tmp_path / "my python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o700)
    section = {
        "cores": 1,
        "memory": "1GB",
        "name": odd,
        "python": str(python),
        "local-directory": f"$SCRATCH/{odd}",
        "worker-extra-args": ["--resources", shlex.quote(odd), "--pid-file ~/pid"],
    }
    text = script(save(json.dumps({"jobqueue": {"slurm": section}})))
    node = {"PATH": os.defpath, "SCRATCH": "/fast disk", "HOME": "/home"}
    words = subprocess.check_output(["sh", "-c", text], cwd=tmp_path, env=node, text=True)
    assert {odd, f"/fast disk/{odd}", "/home/pid"} <= set(words.splitlines())
    assert {path.name for path in tmp_path.iterdir()} == {"my python", "cluster.yaml"}


def test_dask_jobqueue_is_not_left_holding_ctrl_c(save):
    script(save(SLURM))
    assert "dask_jobqueue" not in getattr(signal.getsignal(signal.SIGINT), "__module__", "")
