"""The three entry points: run a job, resume a store, and open one."""

import json
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import xarray as xr
from distributed import Client

from mlmc_dist.job.cautions import is_caution
from mlmc_dist.job.execution import (
    Execution,
    Reporter,
    StorePath,
    free_path,
    open_store,
    stored_job,
)
from mlmc_dist.job.loading import JobSource, load_job
from mlmc_dist.job.progress import cell_display, in_notebook
from mlmc_dist.results.variables import DONE, lines
from mlmc_dist.runtime.clusters import ClusterSource, OutOfTime, Placement


def run(
    job: JobSource,
    store: StorePath | None = None,
    *,
    client: Client | None = None,
    cluster: ClusterSource | None = None,
    workers: int | None = None,
    set: Mapping[str, Any] | None = None,
    progress: Reporter | None = None,
    accept_changes: bool = False,
) -> xr.Dataset:
    """Run a job, and return its result.

    A RuntimeWarning says if it stopped short of its target, or if a function of yours is at fault.

    Args:
        job: a Job, a dict, the path of a TOML file, or the name of an example.
        store: a folder for checkpoints and the result, as a path or a file:// URL. One that holds
            this job is resumed.
        client: a Dask client. The default is Dask's current one, or else an embedded cluster.
        cluster: in place of `client`, a cluster file, a running scheduler's address or scheduler
            file, or "allocation" for every node of the SLURM allocation that this process is in.
        workers: how many cores to use; by default, all that this process may, or one SLURM job.
        set: changes to the job by dotted key, such as {"method.rmse": 0.001}.
        progress: called a few times a second with `cost`, `expected_cost`, `note` and `dashboard`.
            By default a notebook shows a bar, and a script nothing.
        accept_changes: resume although the code of a function of yours has changed, provided
            that it still gives the stored samples that are replayed.
    """
    execution = Execution(load_job(job, set), store, accept_changes=accept_changes)
    return _checked(_complete(execution, Placement(client, cluster, workers), progress))


def resume(
    store: StorePath,
    *,
    client: Client | None = None,
    cluster: ClusterSource | None = None,
    workers: int | None = None,
    set: Mapping[str, Any] | None = None,
    progress: Reporter | None = None,
) -> xr.Dataset:
    """Carry a stored run on to its end. The arguments are those of `run`.

    `set` may change the accuracy and the limits, and every stored sample is then reused.
    """
    execution = Execution(load_job(stored_job(store), set), store)
    return _checked(_complete(execution, Placement(client, cluster, workers), progress))


def open(store: StorePath) -> xr.Dataset:
    """A stored run's result; or its estimate so far, with the status "unfinished"."""
    return open_store(store)


def _complete(execution: Execution, placement: Placement, progress: Reporter | None) -> xr.Dataset:
    """A notebook's stop button or a wall time loses no work: a run with no store is given one."""
    for caution in placement.cautions():
        warnings.warn(caution, RuntimeWarning, stacklevel=3)
    display = cell_display() if in_notebook() and not progress else nullcontext(progress)
    try:
        with display as report:
            return execution.complete(placement, report)
    except (KeyboardInterrupt, OutOfTime) as interruption:
        is_unwilled = isinstance(interruption, OutOfTime)
        if execution.path or ((in_notebook() or is_unwilled) and execution.has_work):
            execution.keep(path := execution.path or free_path("interrupted"))
            quoted = json.dumps(str(path), ensure_ascii=False)
            call = f"md.run(job, {quoted})" if execution.has_functions else f"md.resume({quoted})"
            interruption.add_note(f"The run is saved. To carry on: {call}")
        raise


def _checked(result: xr.Dataset) -> xr.Dataset:
    if (status := result.attrs["status"]) not in DONE:
        warnings.warn(f"Status {status}. {result.attrs['warnings']}", RuntimeWarning, stacklevel=3)
    elif cautions := "\n".join(filter(is_caution, lines(result.attrs["warnings"]))):
        warnings.warn(cautions, RuntimeWarning, stacklevel=3)
    return result
