"""The entry points: run or submit a job, resume a store, and open one."""

import json
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from mlmc_dist.core.errors import ClusterError, JobError, SamplingError
from mlmc_dist.core.origin import reading_store
from mlmc_dist.job.background import BackgroundRun
from mlmc_dist.job.cautions import is_raised
from mlmc_dist.job.execution import (
    Execution,
    Reporter,
    StorePath,
    free_path,
    open_store,
    stored_job,
)
from mlmc_dist.job.invocation import Invocation, as_settings, pointing_to_run
from mlmc_dist.job.loading import JobSource, load_job
from mlmc_dist.job.progress import StoreReminder, cell_display, in_notebook
from mlmc_dist.results.variables import DONE, lines
from mlmc_dist.runtime.clusters import ClusterSource, OutOfTime, Placement
from mlmc_dist.runtime.location import store_path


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

    A RuntimeWarning says if it stopped short of its target, if an input is likely a slip, or if a
    function of yours is at fault.

    Args:
        job: a Job, a dict, the path of a TOML file, or the name of an example.
        store: a folder for checkpoints and the result, as a path or a file:// URL. One that holds
            this job is resumed.
        client: a Dask client. The default is Dask's current one, or else this machine's cores.
        cluster: in place of `client`, a cluster file, a running scheduler's address or scheduler
            file, or "allocation" for every node of the SLURM allocation that this process is in.
        workers: how many cores to use; by default, all that this process may, or one SLURM job.
        set: changes to the job by dotted key, such as {"method.rmse": 0.001}.
        progress: called a few times a second with `cost`, `expected_cost`, `note` and `dashboard`.
            By default a notebook shows a bar, and a script nothing.
        accept_changes: resume although the code of a function of yours has changed, provided
            that it still gives the stored samples that are replayed.
    """
    loaded, invocation = load_job(job, set), Invocation.of(job, as_settings(set))
    execution = Execution(loaded, store, accept_changes=accept_changes, invocation=invocation)
    placement = Placement(client, cluster, workers)
    _begin(progress, [*execution.cautions, *placement.cautions()])
    return _checked(_complete(execution, placement, progress), execution.cautions)


def submit(
    job: JobSource,
    store: StorePath | None = None,
    *,
    client: Client | None = None,
    cluster: ClusterSource | None = None,
    workers: int | None = None,
    set: Mapping[str, Any] | None = None,
    progress: Reporter | None = None,
    accept_changes: bool = False,
) -> BackgroundRun:
    """Start a job in the background, and return at once. The arguments are those of `run`.

    The run keeps your functions, and the variables that they use, as they are now. It shows no
    bar, and calls `progress` on a thread of its own.
    """
    loaded, invocation = load_job(job, set), Invocation.of(job, as_settings(set))
    path = None if store is None else store_path(store).absolute()
    execution = Execution(loaded, path, accept_changes=accept_changes, invocation=invocation)
    execution.freeze()
    placement = Placement(client, cluster, workers)
    _begin(progress, [*execution.cautions, *placement.cautions()])
    checked = partial(_checked, raised=execution.cautions)
    return BackgroundRun(execution, partial(_complete, execution, placement), progress, checked)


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
    with pointing_to_run(store, as_settings(set) if isinstance(set, Mapping) else []):
        with reading_store():
            execution = Execution(load_job(stored_job(store), set), store)
        placement = Placement(client, cluster, workers)
        _begin(progress, placement.cautions())
        result = _complete(execution, placement, progress)
    return _checked(result, execution.cautions)


def open(store: StorePath) -> xr.Dataset:
    """A stored run's result; or its estimate so far, with the status "unfinished"."""
    return open_store(store)


def _begin(progress: Reporter | None, cautions: list[str]) -> None:
    if progress and not callable(progress):
        raise JobError(f"progress is {progress!r}. Give a function, such as print, or none.")
    for caution in cautions:
        warnings.warn(caution, RuntimeWarning, stacklevel=3)


def _complete(execution: Execution, placement: Placement, progress: Reporter | None) -> xr.Dataset:
    """A run with no store is given one if it is stopped in a notebook, by a wall time, or late."""
    is_shown = in_notebook() and not progress
    display = cell_display(execution.job.model.is_expensive) if is_shown else nullcontext(progress)
    with display as report:
        reminder = StoreReminder(report, "Stopping it saves it. Next time, give it a store.")
        try:
            return execution.complete(placement, report if execution.path else reminder)
        except (KeyboardInterrupt, OutOfTime) as interruption:
            is_wanted = in_notebook() or isinstance(interruption, OutOfTime) or reminder.is_long
            if execution.path or (is_wanted and execution.has_work):
                _keep(execution, interruption)
            raise
        except (SamplingError, ClusterError) as failure:
            if reminder.is_long and execution.has_work:
                _keep(execution, failure)
            raise


def _keep(execution: Execution, cause: BaseException) -> None:
    execution.keep(path := execution.path or free_path("interrupted"))
    quoted = json.dumps(str(path), ensure_ascii=False)
    call = f"md.run(job, {quoted})" if execution.has_functions else f"md.resume({quoted})"
    cause.add_note(f"The run is saved. To carry on: {call}")


def _checked(result: xr.Dataset, raised: list[str]) -> xr.Dataset:
    """`raised` are the job's cautions, which `run` gave as the job began."""
    news = [line for line in lines(result.attrs["warnings"]) if line not in raised]
    if (status := result.attrs["status"]) not in DONE:
        warnings.warn(f"Status {status}. " + "\n".join(news), RuntimeWarning, stacklevel=3)
    elif cautions := "\n".join(filter(is_raised, news)):
        warnings.warn(cautions, RuntimeWarning, stacklevel=3)
    return result
