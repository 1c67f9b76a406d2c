"""A cluster on SLURM: a scheduler here, and worker jobs that reach it over mutual TLS."""

import contextlib
import math
import shutil
import socket
from collections.abc import Iterator, Mapping
from typing import Any

import dask.config
from distributed import Security

from mlmc_dist.core.cautions import caution
from mlmc_dist.core.errors import JobError
from mlmc_dist.runtime.clusters.base import Cluster
from mlmc_dist.runtime.clusters.fleet import Fleet
from mlmc_dist.runtime.clusters.job_files import JobFiles
from mlmc_dist.runtime.clusters.job_script import (
    job_script,
    key_folder,
    load_jobqueue,
)
from mlmc_dist.runtime.clusters.sbatch_options import overriding_variables
from mlmc_dist.runtime.clusters.scheduler import LOOPBACK, Hosted, host
from mlmc_dist.runtime.clusters.sections import Slurm, interfaces
from mlmc_dist.runtime.clusters.slurm_queue import Queue
from mlmc_dist.runtime.process_wide import configured

_SETTINGS = {"distributed": {"scheduler": {"worker-ttl": "2 minutes"}}}
_PASSED_ON = ("allowed_failures", "worker_ttl", "scheduler_file", "preload")
_LIKELY_SECONDS = 3600  # the least that a YAML reader makes of hours:minutes:seconds


def job_count(slurm: Slurm, cores: int | None) -> int:
    return math.ceil((cores or 1) / slurm.cores)


def example_script(slurm: Slurm, settings: Mapping[str, Any]) -> str:
    """With stand-ins for the scheduler's address and the key, which only a run has."""
    protocol, is_temporary = _encryption(settings)
    key = key_folder(slurm) / ".mlmc-dist-KEY.pem" if is_temporary else None
    return job_script(slurm, settings, f"{protocol}://SCHEDULER:PORT", "job0", key)


def check_machine(slurm: Slurm) -> None:
    check_commands("jobqueue.slurm", "sbatch", "squeue", "scancel")
    check_key_folder(slurm)


def check_commands(asker: str, *names: str) -> None:
    if missing := [name for name in names if not shutil.which(name)]:
        raise JobError(
            f"{asker} is given, but this machine has no {missing[0]}. "
            "Run on a login node, or load SLURM's module."
        )


def check_key_folder(slurm: Slurm) -> None:
    if not key_folder(slurm).is_dir():
        remedy = "Give one that the nodes can read."
        raise slurm.refusal("shared_temp_directory", f"which is no folder. {remedy}")


def cautions(slurm: Slurm, settings: Mapping[str, Any]) -> list[str]:
    found = network_cautions(slurm, settings)
    if slurm.walltime.isdecimal() and (minutes := int(slurm.walltime)) >= _LIKELY_SECONDS:
        doubt = f"SLURM reads {minutes} as minutes, which is {minutes / 1440:.3g} days."
        found.append(caution("jobqueue.slurm.walltime", f'{doubt} For 12 hours, write "12:00:00".'))
    if ignored := overriding_variables(example_script(slurm, settings)):
        found.append(
            f"Worker jobs ignore {', '.join(ignored)}, which would override their script. "
            "Give what you want in the cluster file."
        )
    return found


def network_cautions(slurm: Slurm, settings: Mapping[str, Any]) -> list[str]:
    given, name, found = slurm.scheduler_options, socket.gethostname(), []
    is_chosen = slurm.interface or given.interface or given.contact_address or _host(slurm)[0]
    with contextlib.suppress(OSError):  # the scheduler says so itself, if the name is unknown
        if not is_chosen and (address := socket.gethostbyname(name)).startswith("127."):
            found.append(
                f"This machine's name, {name}, resolves to the loopback address {address}, where "
                "no other node can reach the scheduler. Set jobqueue.slurm.interface to the "
                f"network that the nodes share. This machine has {', '.join(interfaces())}."
            )
    protocol, _ = _encryption(settings)
    if given.protocol and given.protocol.lower().removesuffix("://") != protocol:
        found.append(
            f"scheduler-options.protocol is {given.protocol}, but the run uses {protocol}. "
            "distributed.comm.require-encryption chooses between tls and tcp."
        )
    return found


@contextlib.contextmanager
def start(slurm: Slurm, jobs: int, settings: Mapping[str, Any]) -> Iterator[Cluster]:
    with hosting(slurm, settings) as (cluster, files):
        queue = Queue(files)
        fleet = Fleet(queue, jobs, patience=2 * slurm.death_timeout)
        with queue.emptying(), fleet.serving(cluster.scheduler) as cluster.fleet:
            yield cluster


@contextlib.contextmanager
def hosting(slurm: Slurm, settings: Mapping[str, Any]) -> Iterator[tuple[Hosted, JobFiles]]:
    """A scheduler with no workers yet, and what they need to join it."""
    load_jobqueue()  # before there are other threads
    protocol, is_temporary = _encryption(settings)
    with configured(settings):
        security: Any = (
            Security.temporary() if is_temporary else Security(require_encryption=protocol == "tls")
        )
    given = slurm.scheduler_options
    options = {**_addresses(slurm), "protocol": protocol, "security": security}
    options |= {key: value for key in _PASSED_ON if (value := getattr(given, key)) != ()}
    with host(options, [_SETTINGS, settings], 0 if given.dashboard else math.inf) as cluster:
        address = given.contact_address or cluster.scheduler.address
        secret = security.tls_worker_key + security.tls_worker_cert if is_temporary else None
        files = JobFiles(slurm, settings, f"{protocol}://{address.rpartition('/')[2]}", secret)
        with files.tidying():
            yield cluster, files


def _encryption(settings: Mapping[str, Any]) -> tuple[str, bool]:
    """The protocol, and whether the run must make its own certificate."""
    if settings.get("distributed", {}).get("comm", {}).get("require-encryption") is False:
        return "tcp", False  # only the cluster file can ask for this
    with configured(settings):
        return "tls", not dask.config.get("distributed.comm.tls.scheduler.cert")


def _host(slurm: Slurm) -> tuple[str, str]:
    """The name and the port in the scheduler's `host`. Either may be empty."""
    name, _, port = (slurm.scheduler_options.host or "").rpartition("/")[2].partition(":")
    return "" if name == "0.0.0.0" else name, port


def _addresses(slurm: Slurm) -> dict[str, Any]:
    """Left to itself, Dask listens on all interfaces, and looks outside to learn its address."""
    given = slurm.scheduler_options
    name, port = _host(slurm)
    chosen = interfaces().get(given.interface or ("" if name else slurm.interface) or "") or name
    page_host, _, page_port = given.dashboard_address.rpartition(":")
    return {
        "host": chosen or socket.gethostname(),
        "port": given.port or port or 0,
        "dashboard_address": f"{page_host or chosen or LOOPBACK}:{page_port}",
    }
