"""Submitting, watching and cancelling worker jobs with SLURM's own commands."""

import contextlib
import math
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from mlmc_dist.core.errors import ClusterError
from mlmc_dist.runtime.clusters.fleet import Phase, Refused, Status, last_lines
from mlmc_dist.runtime.clusters.job_script import (
    job_script,
    key_folder,
    log_folder,
    log_path,
)
from mlmc_dist.runtime.clusters.sections import Slurm

_COMMAND_SECONDS = 60
_LEAVING_SECONDS = 15  # that the end of a run waits for its cancelled jobs to leave the queue
_RETIRE_SECONDS = 60  # before the wall time, or a quarter of it if that is less
_WAITING = ("PENDING", "CONFIGURING", "SUSPENDED", "STOPPED", "RESIZING", "SIGNALING")
_HOPELESS = re.compile(r"Partition(Config|\w+Limit)|Invalid\w+|BadConstraints|\w+PerJob\w*")


class Queue:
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
        descriptor, name = tempfile.mkstemp(".pem", ".mlmc-dist-", key_folder(self._slurm))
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
