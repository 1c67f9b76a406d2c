"""A cluster on SLURM: a scheduler here, and worker jobs that reach it over mutual TLS."""

import contextlib
import math
import shutil
import socket
from collections.abc import Iterator, Mapping
from typing import Any

import dask.config
from distributed import Security

from mlmc_dist.core.errors import JobError
from mlmc_dist.runtime.clusters.base import Cluster, configured
from mlmc_dist.runtime.clusters.fleet import Fleet
from mlmc_dist.runtime.clusters.job_script import (
    job_script,
    key_folder,
    load_jobqueue,
)
from mlmc_dist.runtime.clusters.scheduler import LOOPBACK, host
from mlmc_dist.runtime.clusters.sections import Slurm, interfaces
from mlmc_dist.runtime.clusters.slurm_queue import Queue

_SETTINGS = {"distributed": {"scheduler": {"worker-ttl": "2 minutes"}}}


def job_count(slurm: Slurm, cores: int | None) -> int:
    return math.ceil((cores or 1) / slurm.cores)


def example_script(slurm: Slurm, settings: Mapping[str, Any]) -> str:
    """With stand-ins for the scheduler's address and the key, which only a run has."""
    protocol, is_temporary = _encryption(settings)
    key = key_folder(slurm) / ".mlmc-dist-KEY.pem" if is_temporary else None
    return job_script(slurm, settings, f"{protocol}://SCHEDULER:PORT", "job0", key)


def check_machine(slurm: Slurm) -> None:
    if missing := [name for name in ("sbatch", "squeue", "scancel") if not shutil.which(name)]:
        raise JobError(
            f"jobqueue.slurm is given, but this machine has no {missing[0]}. "
            "Run on a login node, or load SLURM's module."
        )
    if not key_folder(slurm).is_dir():
        remedy = "Give one that the nodes can read."
        raise slurm.refusal("shared_temp_directory", f"which is no folder. {remedy}")


@contextlib.contextmanager
def start(slurm: Slurm, jobs: int, settings: Mapping[str, Any]) -> Iterator[Cluster]:
    load_jobqueue()  # before there are other threads
    protocol, is_temporary = _encryption(settings)
    with configured(settings):
        security: Any = (
            Security.temporary() if is_temporary else Security(require_encryption=protocol == "tls")
        )
    given = slurm.scheduler_options
    options = {**_addresses(slurm), "protocol": protocol, "security": security}
    options |= {key: getattr(given, key) for key in ("allowed_failures", "worker_ttl")}
    with host(options, [_SETTINGS, settings], 0 if given.dashboard else math.inf) as cluster:
        address = given.contact_address or cluster.scheduler.address
        secret = security.tls_worker_key + security.tls_worker_cert if is_temporary else None
        queue = Queue(slurm, settings, f"{protocol}://{address.rpartition('/')[2]}", secret)
        fleet = Fleet(queue, jobs, patience=2 * slurm.death_timeout)
        with queue.tidying(), fleet.serving(cluster.scheduler) as cluster.fleet:
            yield cluster


def _encryption(settings: Mapping[str, Any]) -> tuple[str, bool]:
    """The protocol, and whether the run must make its own certificate."""
    if settings.get("distributed", {}).get("comm", {}).get("require-encryption") is False:
        return "tcp", False  # only the cluster file can ask for this
    with configured(settings):
        return "tls", not dask.config.get("distributed.comm.tls.scheduler.cert")


def _addresses(slurm: Slurm) -> dict[str, Any]:
    """Left to itself, Dask listens on all interfaces, and looks outside to learn its address."""
    given = slurm.scheduler_options
    name, _, port = (given.host or "").rpartition("/")[2].partition(":")
    name = "" if name == "0.0.0.0" else name
    chosen = interfaces().get(given.interface or ("" if name else slurm.interface) or "") or name
    page_host, _, page_port = given.dashboard_address.rpartition(":")
    return {
        "host": chosen or socket.gethostname(),
        "port": given.port or port or 0,
        "dashboard_address": f"{page_host or chosen or LOOPBACK}:{page_port}",
    }
