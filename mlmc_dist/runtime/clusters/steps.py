"""Starting workers with srun: one step a node, so that a lost node takes no other with it."""

import contextlib
import os
import re
import subprocess
import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from mlmc_dist.runtime.clusters.base import OutOfTime
from mlmc_dist.runtime.clusters.fleet import Phase, Refused, Status
from mlmc_dist.runtime.clusters.job_files import JobFiles
from mlmc_dist.runtime.clusters.slurm_commands import call, host_names, seconds_to_retire

_LEAVING_SECONDS = 10  # for srun to end its step, which it cannot do on a node that is cut off
_ASK_AGAIN_SECONDS = 30  # for the time left, if squeue did not say

# One task has all that the job has on its node, even if the driver is itself a step there.
_SRUN = ("srun", "--nodes=1", "--ntasks=1", "--whole", "--overlap", "--cpu-bind=none")
_OPTIONS = ("--export=ALL", "--mpi=none", "--job-name=mlmc-worker")
# srun would read variables that start so as options of the step. They describe the whole job, its
# layout of tasks, or the step that the driver is in.
_LAYOUT = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_DISTRIBUTION", "SLURM_CPU_BIND"),
    *("SLURM_CPUS_PER_", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_TRES_BIND"),
    *("SLURM_GPUS", "SLURM_GPU_BIND", "SLURM_MEM_PER_", "SLURM_MEM_BIND"),
    *("SLURM_EXACT", "SLURM_EXCLUSIVE", "SLURM_PTY_"),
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
        self._gpus = _gpu_options(job)

    def submit(self, name: str) -> str:
        share = self._vacant[0]
        step = f"{self._job}-{share.node}-{name}"
        script = self._files.script(
            name,
            cores=share.cores,
            processes=share.processes,
            worker_extra_args=(*self._files.slurm.worker_extra_args, "--memory-limit", "0"),
        )
        place = f"--nodelist={share.node}", *self._gpus.get(share.node, ())
        try:
            with self._files.own_log(step).open("wb") as log:
                process = subprocess.Popen(
                    [*_SRUN, *_OPTIONS, *place, "/bin/sh", "-c", script],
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


def _gpu_options(job: str) -> dict[str, list[str]]:
    """By node, srun's option for the job's GPUs there, unless the job asked for them by node.

    A step that names none repeats the job's request: all nodes' GPUs, or only one task's.
    """
    counts: dict[str, int] = {}
    with contextlib.suppress(Refused):
        records = call(["scontrol", "--details", "show", "job", job]).split("\n\n")
        record = next((one for one in records if one.split()[:1] == [f"JobId={job}"]), "")
        if re.search(r"TresPer(Job|Socket|Task)=\S*gpu", record):
            for nodes, gres in re.findall(r"\sNodes=(\S+) CPU_IDs=.* GRES=(.*)", record):
                by_type = re.findall(r"\bgpu:(?:[^,:]+:)?(\d+)\(IDX", gres)
                counts |= dict.fromkeys(host_names(nodes), sum(map(int, by_type)))
    if not any(counts.values()):
        return {}
    return {node: [f"--gpus={n}" if n else "--gres=none"] for node, n in counts.items()}
