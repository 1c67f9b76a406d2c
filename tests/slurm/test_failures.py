"""A run on SLURM says what it waits for, fails with the cause, and lets no stranger in."""

import os
import signal
import stat

import psutil
import pytest
from distributed import Client, Security

import mlmc_dist as md
from mlmc_dist.runtime.clusters import Placement
from tests.runtime.watching import listeners, running, until
from tests.support import cli, job

pytestmark = pytest.mark.slurm

SMALL = job(kind="mlmc", rmse=0.05)


def test_a_refusal_by_sbatch_is_passed_on(site):
    done = cli("run", "asian-call", "--cluster", site.file(queue="absent"))
    assert done.returncode == 1
    assert "invalid partition specified: absent" in done.stderr
    site.assert_clean()


def test_workers_that_die_before_they_connect_are_reported_with_their_log(site):
    cluster = site.file(job_script_prologue=["echo no such module", "exit 7"])
    with pytest.raises(md.ClusterError, match=r"(?s)FAILED.*the logs/worker-\d+.log.*no such mod"):
        md.run(SMALL, cluster=cluster, workers=2)
    site.assert_clean()


def test_jobs_that_run_but_never_connect_are_given_up(site):
    cluster = site.file(job_script_prologue=["sleep 600"], death_timeout=1)
    with pytest.raises(md.ClusterError, match="cancelled after running for 2 s"):
        md.run(SMALL, cluster=cluster, workers=3)
    site.assert_clean()


def test_a_job_that_can_never_start_is_not_waited_for(site):
    with pytest.raises(md.ClusterError, match=r"never start job \d+, for the reason Partition"):
        md.run(SMALL, cluster=site.file(job_extra_directives=["--cpus-per-task=4096"]))
    site.assert_clean()


def test_queued_jobs_are_shown_as_waiting_and_cancelled_on_a_signal(site):
    cluster = site.file(job_extra_directives=["--hold"], name="my job's #1")
    with running("run", "asian-call", "--cluster", cluster, "--workers", 2) as run:
        assert any("2 of 2 worker jobs: 2 queued (JobHeldUser)" in line for line in run.stderr)
        assert len(site.queue("--name=my job's #1")) == 2
        run.send_signal(signal.SIGTERM)
        assert run.wait() == 3
    assert (site.queue(), site.keys()) == ([], [])


def test_the_run_starts_with_its_first_worker(site):
    def stop_once_seen(progress):
        if progress.cost and "waiting for 1 of 2" in progress.note:
            raise KeyboardInterrupt

    cluster = site.file(job_extra_directives=["--exclusive"])
    with pytest.raises(KeyboardInterrupt):
        md.run(job(kind="mlmc", rmse=5e-5), cluster=cluster, workers=2, progress=stop_once_seen)
    assert len(site.worked()) == 1
    site.assert_clean()


def test_a_worker_of_another_version_is_refused_by_name(site):
    (site.folder / "older.py").write_text(
        "import mlmc_dist.runtime.tasks as tasks\ntasks.__version__ = '0.0.1'"
    )
    with pytest.raises(md.ClusterError, match=r"worker job0 on .* has mlmc_dist 0\.0\.1"):
        md.run(SMALL, cluster=site.file(worker_extra_args=["--preload older.py"]))
    site.assert_clean()


def test_a_function_that_crashes_every_worker_ends_the_run(site):
    def sample(fine, coarse, samples, rng):
        os._exit(1)

    crashing = md.Job(model=md.Levels(sample=sample), method=md.MC(steps=1, samples=10))
    with pytest.raises(md.ClusterError, match=r"lost 8 times|without finishing a task"):
        md.run(crashing, cluster=site.file(scheduler_options={"allowed-failures": 0}))
    site.assert_clean()


def test_listeners_keep_to_the_interface_and_need_the_certificate(site):
    before = listeners(os.getpid())
    with Placement(cluster=site.file(cores=2, processes=2)).start() as cluster:
        until(lambda: cluster.tend().slots == 2)
        (nanny,) = {psutil.Process(pid).ppid() for pid in cluster.client.run(os.getpid).values()}
        found = listeners(os.getpid(), nanny) - before
        assert len(found) == 8  # two for the scheduler, two a worker, and one a nanny
        assert {one.ip for one in found} == {"127.0.0.1"}
        (key,) = site.keys()
        assert stat.S_IMODE(key.stat().st_mode) == 0o600

        address, own = cluster.client.scheduler.address, Security.temporary()
        stranger = Security(
            tls_ca_file=str(key),
            tls_client_cert=own.tls_client_cert,
            tls_client_key=own.tls_client_key,
        )
        for at, security in [(address, stranger), (address.replace("tls", "tcp"), None)]:
            with pytest.raises(OSError, match=r"(?i)timed out|closed"):
                Client(at, security=security, timeout=2, set_as_default=False)
        holder = Security(tls_ca_file=str(key), tls_client_cert=str(key), tls_client_key=str(key))
        with Client(address, security=holder, set_as_default=False) as welcome:
            assert len(welcome.nthreads()) == 2
    site.assert_clean()


@pytest.mark.parametrize("protocol", ["tls", "tcp"])
def test_a_file_may_give_its_own_certificate_or_ask_for_none(site, protocol):
    own = Security.temporary()
    (site.folder / "site.key").write_text(own.tls_worker_key + own.tls_worker_cert)
    roles = {x: {"cert": "site.key", "key": "site.key"} for x in ("scheduler", "worker", "client")}
    comm = {"tls": {"tls": {"ca-file": "site.key", **roles}}, "tcp": {"require-encryption": False}}
    with Placement(cluster=site.file({"comm": comm[protocol]})).start() as cluster:
        (address,) = until(lambda: cluster.tend().threads)
        assert address.startswith(f"{protocol}://127.0.0.1:")
        assert not site.keys()
        assert md.run(SMALL, client=cluster.client).attrs["status"] == "converged"
    site.assert_clean()
