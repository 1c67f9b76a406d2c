"""The commands that draw: `plot` and `reproduce`. They alone wait for matplotlib."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import typer
import xarray as xr

from mlmc_dist.cli.commands import STOPPED_SHORT, interruptible, place, print_warnings
from mlmc_dist.cli.progress import progress_display
from mlmc_dist.core.errors import JobError
from mlmc_dist.job.execution import Execution, open_store
from mlmc_dist.job.loading import JobSource, load_job
from mlmc_dist.results.plot import gallery
from mlmc_dist.results.variables import DONE
from mlmc_dist.runtime.clusters import OutOfTime
from mlmc_dist.runtime.location import store_path
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.report import report


def plot(store: str, out: str) -> None:
    result = open_store(store)
    with _drawing_in(out) as folder:
        for path in gallery.save(result, folder):
            print(path)


def reproduce(paper: str, quick: bool, out: str, workers: int | None, cluster: str | None) -> None:
    placement, short = place(cluster, workers), list[Path]()

    def run(job: JobSource, store: Path, set: Mapping[str, Any] | None) -> xr.Dataset:
        with progress_display() as display:
            result = Execution(load_job(job, set), store).complete(placement, display)
        if result.attrs["status"] not in (*DONE, "biased"):  # a paper's own failure is a finding
            print_warnings(result)
            short.append(store)
        return result

    try:
        with interruptible(), _drawing_in(out) as folder:
            for part in report(bench := Bench(folder, paper, quick, run)):
                print(part, end="\n\n", flush=True)
    except (KeyboardInterrupt, OutOfTime):
        print("Interrupted, and saved. The same command carries on.", file=sys.stderr)
        raise typer.Exit(STOPPED_SHORT) from None
    print(f"Saved as {bench.path(suffix='.md')}, beside its figures and stores.", file=sys.stderr)
    if short:
        print(f"These stopped short: {', '.join(map(str, short))}.", file=sys.stderr)
        raise typer.Exit(STOPPED_SHORT)


@contextlib.contextmanager
def _drawing_in(out: str) -> Iterator[Path]:
    matplotlib.use("agg")
    folder = store_path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        if error.filename is None:  # such as a closed pipe
            raise
        raise JobError(
            f"--out is {out}, but {error.filename} cannot be written: {error.strerror}. "
            "Give another folder."
        ) from None
