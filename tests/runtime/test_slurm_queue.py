"""What a test SLURM cannot show: accounting, several clusters and federations.

SLURM's commands are played here by a table of jobs.
"""

import socket
import time
from types import SimpleNamespace

import pytest

import mlmc_dist as md
from mlmc_dist.runtime.clusters import Placement, fleet, slurm_queue
from mlmc_dist.runtime.clusters.fleet import Fleet, Phase, Unanswered
from mlmc_dist.runtime.clusters.job_files import JobFiles
from mlmc_dist.runtime.clusters.sbatch_options import overriding_variables
from mlmc_dist.runtime.clusters.sections import Slurm
from mlmc_dist.runtime.clusters.slurm_queue import Queue


class Controllers:
    """Each job is the first of the next cluster in `homes`, so that all have one id."""

    def __init__(self):
        self.homes, self.jobs, self.is_slow = ["", "b"], {}, False
        self.state, self.partitions, self.reason = "PENDING", "main", "None"
        self.enforced = "none"

    def __call__(self, command, without=()):
        cluster = next((x.partition("=")[2] for x in command if x.startswith("--clusters")), "")
        if command[0] == "sbatch":
            self.jobs[home := self.homes.pop(0)] = command[-1]
            if self.is_slow:
                raise Unanswered("Socket timed out on send/recv operation")
            return f"7;{home}\n" if home else "7\n"
        if command[0] == "scontrol":
            return f"AccountingStorageEnforce = {self.enforced}\nAccountingStorageHost = x\n"
        if command[0] == "scancel" and command[-1] == "7":
            self.jobs.pop(cluster)
        if cluster not in self.jobs:
            return ""
        row = ["7", self.state, "30:00", "30:00", self.partitions, self.reason, self.jobs[cluster]]
        return f"CLUSTER: {cluster}\n{'|'.join(row)}\n"


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(slurm_queue, "call", played := Controllers())
    played.pauses = []
    monkeypatch.setattr(slurm_queue, "time", SimpleNamespace(sleep=played.pauses.append))
    section = Slurm(cores=1, memory="1GB", job_extra_directives=["-M a,b"])
    played.queue = Queue(JobFiles(section, {}, "tcp://127.0.0.1:1", None))
    return played


@pytest.mark.parametrize(
    ("reason", "alone", "among_several"),
    [
        ("QOSMinCpuNotSatisfied", Phase.BARRED, Phase.QUEUED),
        ("QOSNotAllowed", Phase.BARRED, Phase.QUEUED),
        ("AccountNotAllowed", Phase.BARRED, Phase.QUEUED),
        ("MaxMemPerLimit", Phase.BARRED, Phase.QUEUED),
        ("QOSMaxCpuPerNode", Phase.BARRED, Phase.QUEUED),
        ("PartitionNodeLimit", Phase.BARRED, Phase.QUEUED),
        ("DependencyNeverSatisfied", Phase.BARRED, Phase.BARRED),
        ("QOSMaxNodePerUserLimit", Phase.QUEUED, Phase.QUEUED),
        ("Priority", Phase.QUEUED, Phase.QUEUED),
    ],
)
def test_a_reason_bars_a_job_only_where_it_holds(slurm, reason, alone, among_several):
    job, slurm.reason = slurm.queue.submit("job0"), reason
    assert slurm.queue.survey([job])[job] == (alone, reason)
    slurm.partitions = "main,long"
    assert slurm.queue.survey([job])[job] == (among_several, reason)


@pytest.mark.parametrize(
    ("enforced", "phase"), [("none", Phase.QUEUED), ("associations,limits", Phase.BARRED)]
)
def test_an_account_is_invalid_only_where_accounts_are_enforced(slurm, enforced, phase):
    job, slurm.reason, slurm.enforced = slurm.queue.submit("job0"), "InvalidAccount", enforced
    assert slurm.queue.survey([job])[job] == (phase, "InvalidAccount")


def test_barred_jobs_get_some_minutes_if_their_like_has_run(slurm, monkeypatch):
    jobs = Fleet(slurm.queue, 1, patience=60)
    jobs._roll.seen.add("an earlier job")
    slurm.reason = "PartitionNodeLimit"
    for _ in range(2):
        jobs._round()
    assert "1 queued (PartitionNodeLimit)" in jobs.check()
    monkeypatch.setattr(fleet, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 301))
    with pytest.raises(md.ClusterError, match="for the reason PartitionNodeLimit"):
        jobs._round()


def test_each_job_is_watched_and_cancelled_on_its_own_cluster(slurm):
    slurm.homes = ["a", "b"]
    jobs = [slurm.queue.submit(name) for name in ("job0", "job1")]
    assert [x.phase for x in slurm.queue.survey(jobs).values()] == [Phase.QUEUED] * 2
    slurm.queue.cancel(jobs)
    assert not slurm.jobs


@pytest.mark.parametrize(
    ("state", "phase"), [("REVOKED", Phase.RUNNING), ("REQUEUE_HOLD", Phase.SPENT)]
)
def test_a_job_that_may_still_run_has_not_ended(slurm, state, phase):
    job, slurm.state = slurm.queue.submit("job0"), state
    assert slurm.queue.survey([job])[job].phase is phase


def test_a_job_whose_id_never_came_is_found_on_any_cluster_and_cancelled(slurm):
    slurm.homes, slurm.is_slow = ["b"], True
    slurm.jobs["a"] = "/home/another-run.sh"
    with pytest.raises(Unanswered), slurm.queue.emptying():
        slurm.queue.submit("job0")
    assert list(slurm.jobs) == ["a"]


def test_the_end_of_a_run_asks_for_the_queue_ever_more_seldom(slurm):
    with slurm.queue.emptying():
        slurm.queue.submit("job0")
    assert slurm.pauses == [1, 2, 4, 8]


def test_only_variables_that_contradict_the_script_are_hidden(monkeypatch):
    for name in ("PARTITION", "TIMELIMIT", "MEM_PER_CPU", "QOS", "WAIT", "ACCOUNT", "CONSTRAINT"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    script = "#SBATCH -p main\n#SBATCH -t 10\n#SBATCH --mem=1G --hold --qos low\nworker -A x"
    hidden = ["MEM_PER_CPU", "PARTITION", "QOS", "TIMELIMIT", "WAIT"]
    assert overriding_variables(script) == [f"SBATCH_{name}" for name in hidden]


@pytest.mark.parametrize(
    ("address", "keys", "caution"),
    [
        ("127.0.1.1", "", "resolves to the loopback address 127.0.1.1"),
        ("127.0.1.1", "interface: lo", ""),
        ("10.0.0.1", "scheduler-options: {protocol: 'tls://'}", ""),
        ("10.0.0.1", "scheduler-options: {protocol: tcp}", "is tcp, but the run uses tls"),
    ],
)
def test_a_network_that_may_surprise_is_named(monkeypatch, tmp_path, address, keys, caution):
    monkeypatch.setattr(socket, "gethostbyname", lambda name: address)
    path = tmp_path / "cluster.yaml"
    path.write_text(f"jobqueue: {{slurm: {{cores: 1, memory: 1GB, {keys}}}}}")
    found = Placement(cluster=path).cautions()
    assert [caution in one for one in found] == ([True] if caution else [])
