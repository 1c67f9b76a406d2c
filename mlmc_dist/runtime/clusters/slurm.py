"""A cluster on SLURM: a scheduler here, and worker jobs that reach it over mutual TLS."""

import contextlib
import math
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import dask.config
from distributed import Security

from mlmc_dist.core.errors import ClusterError, JobError
from mlmc_dist.runtime.clusters.base import Cluster, configured
from mlmc_dist.runtime.clusters.fleet import Fleet, Phase, Refused, Status, last_lines
from mlmc_dist.runtime.clusters.job_script import (
    job_script,
    load_jobqueue,
    local_path,
    log_folder,
    log_path,
)
from mlmc_dist.runtime.clusters.scheduler import LOOPBACK, host
from mlmc_dist.runtime.clusters.sections import Slurm, interfaces

_SETTINGS = {"distributed": {"scheduler": {"worker-ttl": "2 minutes"}}}
_COMMAND_SECONDS = 60
_LEAVING_SECONDS = 15  # that the end of a run waits for its cancelled jobs to leave the queue
_RETIRE_SECONDS = 60  # before the wall time, or a quarter of it if that is less
_WAITING = ("PENDING", "CONFIGURING", "SUSPENDED", "STOPPED", "RESIZING", "SIGNALING")
_HOPELESS = re.compile(r"Partition(Config|\w+Limit)|Invalid\w+|BadConstraints|\w+PerJob\w*")


def job_count(slurm: Slurm, cores: int | None) -> int:
    return math.ceil((cores or 1) / slurm.cores)


def example_script(slurm: Slurm, settings: Mapping[str, Any]) -> str:
    """With stand-ins for the scheduler's address and the key, which only a run has."""
    protocol, is_temporary = _encryption(settings)
    key = _key_folder(slurm) / ".mlmc-dist-KEY.pem" if is_temporary else None
    return job_script(slurm, settings, f"{protocol}://SCHEDULER:PORT", "job0", key)


def check_machine(slurm: Slurm) -> None:
    if missing := [name for name in ("sbatch", "squeue", "scancel") if not shutil.which(name)]:
        raise JobError(
            f"jobqueue.slurm is given, but this machine has no {missing[0]}. "
            "Run on a login node, or load SLURM's module."
        )
    if not _key_folder(slurm).is_dir():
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
        queue = _Queue(slurm, settings, f"{protocol}://{address.rpartition('/')[2]}", secret)
        fleet = Fleet(queue, jobs, patience=2 * slurm.death_timeout)
        with queue.tidying(), fleet.serving(cluster.scheduler) as cluster.fleet:
            yield cluster


def _encryption(settings: Mapping[str, Any]) -> tuple[str, bool]:
    """The protocol, and whether the run must make its own certificate."""
    if settings.get("distributed", {}).get("comm", {}).get("require-encryption") is False:
        return "tcp", False  # only the cluster file can ask for this
    with configured(settings):
        return "tls", not dask.config.get("distributed.comm.tls.scheduler.cert")


def _key_folder(slurm: Slurm) -> Path:
    return local_path(slurm.shared_temp_directory or ".")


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


class _Queue:
    """dask-jobqueue's own clusters never ask SLURM what became of a job, so this does."""

    def __init__(
        self, slurm: Slurm, settings: Mapping[str, Any], scheduler: str, secret: str | None
    ) -> None:
        self._slurm = slurm
        self._settings = settings
        self._scheduler = scheduler
        self._secret = secret
        self._keys: list[Path] = []
        self._submitted: list[str] = []
        self._elsewhere: list[str] = []
        self._has_failed = False

    def submit(self, name: str) -> str:
        try:
            log_folder(self._slurm).mkdir(parents=True, exist_ok=True)
            key = None if self._secret is None else self._write_key(self._secret)
        except OSError as error:
            raise Refused(
                f"{error.filename} cannot be written: {error.strerror}. Set log-directory and "
                "shared-temp-directory to folders that the nodes share."
            ) from error
        script = job_script(self._slurm, self._settings, self._scheduler, name, key)
        answer = _call(["sbatch", "--parsable"], script)
        if not (found := re.search(r"(?m)^(?:Submitted batch job )?(\d+)(?:;(\S+))?$", answer)):
            raise ClusterError(f"sbatch gave no job id, but: {answer.strip()}")
        self._elsewhere = [f"--clusters={found[2]}"] if found[2] else []
        self._submitted.append(found[1])
        return found[1]

    def survey(self, jobs: Collection[str]) -> Mapping[str, Status]:
        rows = self._rows("--states=all")
        gone = Status(Phase.ENDED, "no longer known to SLURM")
        return {job: _status(job, *rows[job]) if job in rows else gone for job in jobs}

    def cancel(self, jobs: Collection[str]) -> None:
        if jobs:
            _call(["scancel", "--quiet", *self._elsewhere, *jobs])

    def explain(self, job: str) -> str:
        self._has_failed = True
        path = log_path(self._slurm, job)
        try:
            log = path.read_text(errors="replace")
        except OSError:
            return f"It left no log at {path}. Check that the nodes share that folder."
        advice = f"Check that the nodes reach {self._scheduler} (see `interface`) and run Python."
        return f"{advice} Its log, {path}, " + (f"ends:{last_lines(log)}" if log else "is empty.")

    @contextlib.contextmanager
    def tidying(self) -> Iterator[None]:
        """Logs stay if the user chose a folder for them, or may need them."""
        try:
            yield
        except Exception:
            self._has_failed = True
            raise
        finally:
            for key in self._keys:
                key.unlink(missing_ok=True)
            self._await_leaving()
            with contextlib.suppress(OSError):
                if self._slurm.log_directory is None:
                    for job in () if self._has_failed else self._submitted:
                        log_path(self._slurm, job).unlink(missing_ok=True)
                    log_folder(self._slurm).rmdir()

    def _write_key(self, secret: str) -> Path:
        """A copy for each job to remove, so that even a killed driver leaves none behind."""
        descriptor, name = tempfile.mkstemp(".pem", ".mlmc-dist-", _key_folder(self._slurm))
        self._keys.append(Path(name))
        with open(descriptor, "w") as file:
            file.write(secret)
        return Path(name)

    def _await_leaving(self) -> None:
        deadline = time.monotonic() + _LEAVING_SECONDS
        with contextlib.suppress(Refused):
            while self._submitted and time.monotonic() < deadline:
                if self._rows().keys().isdisjoint(self._submitted):
                    return
                time.sleep(0.5)

    def _rows(self, *options: str) -> dict[str, list[str]]:
        listing = ["--noheader", "--all", f"--user={os.getuid()}", "--format=%i|%T|%L|%l|%r"]
        lines = _call(["squeue", *listing, *options, *self._elsewhere]).splitlines()
        rows = (line.strip().split("|", 4) for line in lines)
        return {row[0]: row[1:] for row in rows if len(row) == 5}


def _status(job: str, state: str, left: str, limit: str, reason: str) -> Status:
    if state == "PENDING" and _HOPELESS.fullmatch(reason):
        raise ClusterError(
            f"SLURM will never start job {job}, for the reason {reason}. "
            "Change the cluster file to ask for what the partition and your account allow."
        )
    if state in _WAITING:
        return Status(Phase.QUEUED, state.lower() if reason == "None" else reason)
    if state != "RUNNING":
        return Status(Phase.ENDED, state if reason == "None" else f"{state}, {reason}")
    is_expiring = _seconds(left) <= min(_RETIRE_SECONDS, _seconds(limit) / 4)
    return Status(Phase.EXPIRING if is_expiring else Phase.RUNNING)


def _seconds(text: str) -> float:
    """squeue's [[days-]hours:]minutes:seconds. Any word, such as UNLIMITED, sets no limit."""
    if not re.fullmatch(r"[\d:-]+", text):
        return math.inf
    parts = reversed(re.split("[:-]", text))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))


def _call(command: list[str], script: str = "") -> str:
    filters = ("SQUEUE_", "SCANCEL_")  # a user's defaults for these could hide the run's jobs
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            env={key: value for key, value in os.environ.items() if not key.startswith(filters)},
            start_new_session=True,  # Ctrl-C must not come between a submission and its id
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Refused(f"{command[0]} failed: {error}") from error
    if done.returncode:
        raise Refused(f"SLURM refused: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout
