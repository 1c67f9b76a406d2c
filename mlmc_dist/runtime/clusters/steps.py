"""Starting workers with srun: one step a node, so that a lost node takes no other with it."""

import contextlib
import os
import subprocess
import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from mlmc_dist.runtime.clusters.base import OutOfTime
from mlmc_dist.runtime.clusters.fleet import Phase, Refused, Status
from mlmc_dist.runtime.clusters.job_files import JobFiles
from mlmc_dist.runtime.clusters.slurm_commands import call, seconds_to_retire

_LEAVING_SECONDS = 10  # for srun to end its step, which it cannot do on a node that is cut off
_ASK_AGAIN_SECONDS = 30  # for the time left, if squeue did not say

# One task has all that the job has on its node, even if the driver is itself a step there.
_SRUN = ("srun", "--nodes=1", "--ntasks=1", "--whole", "--overlap", "--cpu-bind=none")
_OPTIONS = ("--export=ALL", "--mpi=none", "--job-name=mlmc-worker")
# srun would take the job's own layout of tasks from these.
_LAYOUT = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_DISTRIBUTION", "SLURM_CPU_BIND"),
    *("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK"),
)


class Share(NamedTuple):
    node: str
    cores: int
    processes: int


class Steps:
    def __init__(self, files: JobFiles, job: str, shares: Sequence[Share]) -> None:
        self._files = files
        self._job = job
        self._vacant = list(shares)
        self._running: dict[str, tuple[Share, subprocess.Popen[bytes]]] = {}
        self._ask_at = 0.0

    def submit(self, name: str) -> str:
        share = self._vacant[0]
        step = f"{self._job}-{share.node}-{name}"
        script = self._files.script(
            name,
            cores=share.cores,
            processes=share.processes,
            worker_extra_args=(*self._files.slurm.worker_extra_args, "--memory-limit", "0"),
        )
        try:
            with self._files.own_log(step).open("wb") as log:
                process = subprocess.Popen(
                    [*_SRUN, *_OPTIONS, f"--nodelist={share.node}", "/bin/sh", "-c", script],
                    env={key: x for key, x in os.environ.items() if not key.startswith(_LAYOUT)},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,  # Ctrl-C is for the driver, which then ends them
                )
        except OSError as error:
            raise Refused(f"srun cannot start: {error}.") from error
        self._running[step] = self._vacant.pop(0), process
        return step

    def survey(self, jobs: Collection[str]) -> Mapping[str, Status]:
        self._check_time()
        statuses = dict.fromkeys(jobs, Status(Phase.RUNNING))
        for step in jobs:
            if (code := self._running[step][1].poll()) is not None:
                statuses[step] = Status(Phase.ENDED, f"exit status {code}")
                self._vacate(step)
        return statuses

    def cancel(self, jobs: Collection[str]) -> None:
        steps = [step for step in jobs if step in self._running]
        for step in steps:
            self._running[step][1].terminate()
        deadline = time.monotonic() + _LEAVING_SECONDS
        for process in map(self._vacate, steps):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
            process.kill()
            process.wait()

    def explain(self, job: str) -> str:
        return self._files.explain(job)

    def _vacate(self, step: str) -> "subprocess.Popen[bytes]":
        share, process = self._running.pop(step)
        self._vacant.append(share)
        return process

    def _check_time(self) -> None:
        """SLURM is asked at the start, and again when time seems up: the limit may have grown."""
        if time.monotonic() < self._ask_at:
            return
        times: list[str] = []
        with contextlib.suppress(Refused):
            listing = ["--noheader", "--all", f"--jobs={self._job}", "--format=%A %L %l"]
            rows = map(str.split, call(["squeue", *listing]).splitlines())
            times = next((row[1:] for row in rows if row[:1] == [self._job]), [])
        seconds = seconds_to_retire(*times) if len(times) == 2 else _ASK_AGAIN_SECONDS
        if seconds <= 0:
            raise OutOfTime(f"The allocation reaches its wall time in {times[0]}.")
        self._ask_at = time.monotonic() + seconds
