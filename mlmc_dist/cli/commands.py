"""What `run`, `resume` and `show` do once their arguments are read."""

import contextlib
import json
import shlex
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import typer
import xarray as xr

from mlmc_dist.cli.progress import progress_display
from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.core.origin import reading_store
from mlmc_dist.job.execution import Execution, free_path, open_store, stored_job
from mlmc_dist.job.invocation import Invocation, pointing_to_run
from mlmc_dist.job.loading import load_job, parse_changes
from mlmc_dist.job.progress import StoreReminder
from mlmc_dist.results import report, text
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.variables import DONE, lines
from mlmc_dist.runtime.clusters import OutOfTime, Placement

STOPPED_SHORT = 3

_STORE_REMEDY = "Ctrl-C saves it and prints how to carry on. Next time, give --store."


@dataclass(frozen=True)
class Options:
    workers: int | None
    cluster: str | None
    json: bool
    dry_run: bool = False
    accept_changes: bool = False

    def placement_flags(self) -> list[str]:
        given = {"--cluster": self.cluster, "--workers": self.workers}
        return [word for flag, x in given.items() if x is not None for word in (flag, str(x))]


def run(job: str, store: str | None, changes: Sequence[str], options: Options) -> None:
    with _result_alone():
        loaded = load_job(job, parse_changes(changes))
    invocation = Invocation.of(job, changes)
    execution = Execution(
        loaded, store, accept_changes=options.accept_changes, invocation=invocation
    )
    _execute(execution, options, Path(job).stem)


def resume(store: str, changes: Sequence[str], options: Options) -> None:
    with pointing_to_run(store, changes, options.placement_flags()):
        with reading_store():
            job = load_job(stored_job(store), parse_changes(changes))
        _execute(Execution(job, store), options, Path(store).stem)


def show(store: str, as_json: bool, as_csv: bool) -> None:
    result = open_store(store)
    if not as_csv:
        _print(result, as_json)
        return
    if (status := result.attrs["status"]) not in DONE:  # which not every table has a column for
        print(f"warning: The run's status is {status}.", file=sys.stderr)
    print_warnings(result)
    print(csv_table(result), end="")


def place(cluster: str | None, workers: int | None) -> Placement:
    placement = Placement(cluster=cluster, workers=workers)
    _warn(placement.cautions())
    return placement


def _execute(execution: Execution, options: Options, name: str) -> None:
    placement = place(options.cluster, options.workers)
    model = execution.job.model
    if options.dry_run:
        unit = " fine time steps" if model.takes_contract else ""
        with _result_alone():
            plan = execution.plan()
        _print_plan(plan, placement.submission(), options.json, unit)
        return
    _warn(execution.cautions)
    try:
        with interruptible(), _result_alone(), progress_display(model.is_expensive) as display:
            reminder = StoreReminder(display, _STORE_REMEDY)
            result = execution.complete(placement, display if execution.path else reminder)
    except (KeyboardInterrupt, OutOfTime) as cause:
        if isinstance(cause, OutOfTime):
            print(cause, file=sys.stderr)
        command = _keep(execution, options, name)
        result = execution.dataset("interrupted")
        print(f"Interrupted, and saved. To carry on: {command}", file=sys.stderr)
    except (ClusterError, SamplingError) as error:
        if not execution.has_work or not (isinstance(error, ClusterError) or model.is_expensive):
            raise
        command = _keep(execution, options, name)
        raise type(error)(f"{error}\nThe work so far is saved. To carry on: {command}") from error
    _print(result, options.json, execution.cautions)
    if result.attrs["status"] not in DONE:
        raise typer.Exit(STOPPED_SHORT)


def _result_alone() -> contextlib.AbstractContextManager[object]:
    """What users' functions print must not get into the JSON."""
    return contextlib.redirect_stdout(sys.stderr)


def _keep(execution: Execution, options: Options, name: str) -> str:
    """See that a store holds the run, and return the command that resumes it."""
    execution.keep(execution.path or free_path(name))
    if execution.has_functions and execution.invocation:
        return execution.invocation.command(execution.path, flags=options.placement_flags())
    return shlex.join(["mlmc-dist", "resume", str(execution.path), *options.placement_flags()])


def print_warnings(result: xr.Dataset, printed: Sequence[str] = ()) -> None:
    _warn([line for line in lines(result.attrs["warnings"]) if line not in printed])


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _print(result: xr.Dataset, as_json: bool, printed: Sequence[str] = ()) -> None:
    print_warnings(result, printed)
    print(json.dumps(report.record(result), allow_nan=False) if as_json else report.summary(result))


def _print_plan(
    plan: Mapping[str, Any], submission: tuple[int, str] | None, as_json: bool, unit: str
) -> None:
    _warn(plan["warnings"])
    if as_json:
        queue = dict(zip(("jobs", "job_script"), submission, strict=True)) if submission else {}
        print(json.dumps({**plan, **queue}))
        return
    body = [[str(x["fine"]), f"{x['samples']:,}", f"{x['cost']:.3g}"] for x in plan["levels"]]
    fit = [["fit", "-", f"{plan['fit_cost']:.3g}"]] if "fit_cost" in plan else []
    rest = plan["cost"] - plan.get("fit_cost", 0) - sum(x["cost"] for x in plan["levels"])
    if rest > 0.01 * plan["cost"]:  # forecast, but not shared among the levels
        body.append(["later", "-", f"{rest:.3g}"])
    print(text.table(["level", "samples", "cost"], [*fit, *body]), end="\n\n")
    print(f"Planned cost: about {plan['cost']:.3g}{unit}.")
    if submission:
        print("SLURM jobs to keep alive: {}, each with this script.\n\n{}".format(*submission))


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM and a hang-up act like Ctrl-C. A second Ctrl-C kills, which a store survives.

    A second SIGTERM does not, since SLURM and a batch script may each send one.
    """
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)

    def interrupt(number: int, frame: FrameType | None) -> None:
        for one in numbers:
            signal.signal(one, signal.SIG_DFL if one == signal.SIGINT else signal.SIG_IGN)
        raise KeyboardInterrupt

    previous = [signal.signal(number, interrupt) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            if signal.getsignal(number) is interrupt:
                signal.signal(number, handler)
