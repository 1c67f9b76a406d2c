"""A worker job's sbatch script. dask-jobqueue writes it, from values that are quoted here."""

import functools
import os
import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.config

from mlmc_dist.runtime.clusters import worker
from mlmc_dist.runtime.clusters.sections import Slurm

_VARIABLE = re.compile(r"(\$\w+|\$\{\w+\})", re.ASCII)
_DEFAULT_LOGS = "mlmc-dist-logs"


def _local_path(text: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(os.path.expandvars(text))))


def key_folder(slurm: Slurm) -> Path:
    return _local_path(slurm.shared_temp_directory or ".")


def log_folder(slurm: Slurm) -> Path:
    return _local_path(slurm.log_directory or _DEFAULT_LOGS)


def log_path(slurm: Slurm, job: str) -> Path:
    return log_folder(slurm) / f"worker-{job}.log"


@functools.cache
def load_jobqueue() -> Any:
    """Its class for a SLURM job. Importing it takes over Ctrl-C, or fails off the main thread."""
    from unittest import mock

    with mock.patch("signal.signal"):
        from dask_jobqueue.slurm import SLURMJob
    return SLURMJob


def job_script(
    slurm: Slurm, settings: Mapping[str, Any], scheduler: str, name: str, key: Path | None
) -> str:
    """`key` is a file with the run's key and certificate. The job removes it as it ends."""
    job_class = load_jobqueue()
    log = f"{str(log_folder(slurm)).replace('%', '%%')}/{log_path(slurm, '%j').name}"
    variables = dict(worker.ONE_THREAD)
    if settings:
        variables["DASK_INTERNAL_INHERIT_CONFIG"] = dask.config.serialize(settings)
    prologue = [f"export {variable}={shlex.quote(value)}" for variable, value in variables.items()]
    arguments = [*worker.ARGUMENTS, *map(_expanding, slurm.worker_extra_args)]
    if key is not None:
        prologue += [f"mlmc_key={shlex.quote(str(key))}", "trap 'rm -f \"$mlmc_key\"' EXIT"]
        arguments += [f'--tls-{part} "$mlmc_key"' for part in ("ca-file", "cert", "key")]
    python = _expanding_command(slurm.python) if slurm.python else shlex.quote(sys.executable)
    # It falls back on Dask's configuration for each None, and `slurm` already has all that.
    blank = dict.fromkeys([*dask.config.get("jobqueue.slurm"), *Slurm.model_fields])
    with dask.config.set({"jobqueue.slurm": blank}):
        job = job_class(
            scheduler=shlex.quote(scheduler),
            name=name,
            cores=slurm.cores,
            memory=slurm.memory,
            processes=slurm.processes,
            job_name=shlex.quote(slurm.name),
            queue=slurm.queue and shlex.quote(slurm.queue),
            account=slurm.account and shlex.quote(slurm.account),
            walltime=slurm.walltime,
            job_cpu=slurm.job_cpu,
            job_mem=slurm.job_mem and shlex.quote(slurm.job_mem),
            job_extra_directives=[
                f"--output={shlex.quote(log)}",
                "--no-requeue",
                *slurm.job_extra_directives,
            ],
            job_directives_skip=slurm.job_directives_skip,
            job_script_prologue=[*prologue, *slurm.job_script_prologue],
            shebang=slurm.shebang,
            python=python,
            worker_command=shlex.quote(slurm.worker_command),
            worker_extra_args=arguments,
            interface=slurm.interface and shlex.quote(slurm.interface),
            death_timeout=round(slurm.death_timeout),
            local_directory=slurm.local_directory and _expanding(slurm.local_directory),
        )
    return str(job.job_script())


def _expanding(text: str) -> str:
    """One shell word, in which the node expands `~` and `$NAME` and nothing else."""
    parts = _VARIABLE.split(re.sub(r"^~(?=/|$)", "${HOME}", text))
    quoted = (f'"{part}"' if k % 2 else part and shlex.quote(part) for k, part in enumerate(parts))
    return "".join(quoted) or "''"


def _expanding_command(text: str) -> str:
    """A path, which may have spaces, or a command such as `apptainer exec image.sif python`."""
    return " ".join(map(_expanding, [text] if os.path.exists(_local_path(text)) else text.split()))
