"""The commands and their arguments. Heavy imports wait until a command needs them."""

import atexit
import gc
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated

import typer

from mlmc_dist.core.errors import ClusterError, JobError, SamplingError, StoreError
from mlmc_dist.core.examples import example_files
from mlmc_dist.core.examples import examples as shipped
from mlmc_dist.studies import PAPERS
from mlmc_dist.version import __version__

_BAD_INPUT = 2

_CONFIGS = "scheduler_configs"

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Store = Annotated[str, typer.Argument(metavar="STORE", help="A folder that a run has written.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in method.rmse=0.001."),
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Cores to use. By default all allowed here, or one SLURM job."),
]
Cluster = Annotated[
    str | None,
    typer.Option(
        metavar="FILE|ADDRESS",
        help="A cluster file, a Dask scheduler's address or scheduler file, or `allocation` for "
        "every node of the SLURM job that this runs in.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, not a table.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mlmc-dist {__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Price options, or run your solver, by multilevel Monte Carlo: here or on a cluster.

    A job is a small TOML file with a model, a method and perhaps a contract. Start from an example:

    \b
      mlmc-dist run asian-call                     price a shipped job
      mlmc-dist examples asian-call > job.toml     copy it, to edit
      mlmc-dist run job.toml --store job.zarr      keep the run, to resume it
      mlmc-dist plot job.zarr --out pictures       see how it converged

    Each command has its own --help. Results go to stdout, and progress and warnings to stderr.

    Exit status: 0 done, 2 bad input, 3 stopped short of the target, 1 any other failure.
    """


@app.command()
def run(
    job: Annotated[str, typer.Argument(metavar="JOB", help="A TOML file, or an example's name.")],
    store: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Keep the run here. A store of the same job is resumed."),
    ] = None,
    changes: Changes = None,
    workers: Workers = None,
    cluster: Cluster = None,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Print the samples, the cost and any job script, and stop."),
    ] = False,
    accept_changes: Annotated[
        bool,
        typer.Option(
            "--accept-changes", help="Resume with edited code, if replayed samples agree."
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Run a job, and print its result.

    The job and its seed fix the result, whatever the workers. Ctrl-C saves the run, and prints
    the command that carries on. It imports or runs the functions and commands that the job names.

    \b
      mlmc-dist run asian-call --set contract.strike=110 --set method.rmse=0.01
      mlmc-dist run asian-call --set 'grid.contract.strike=[90, 100, 110]'
      mlmc-dist run inui-put --store put.zarr --cluster slurm.yaml --workers 64
    """
    from mlmc_dist.cli import commands

    options = commands.Options(workers, cluster, json, dry_run, accept_changes)
    commands.run(job, store, changes or [], options)


@app.command()
def resume(
    store: Store,
    changes: Changes = None,
    workers: Workers = None,
    cluster: Cluster = None,
    json: Json = False,
) -> None:
    """Carry a stored run on to its end, or to a smaller error.

    Every stored sample is reused. --set may change the accuracy and the limits, and no more.
    A store holds no code, so for a job with your own this prints the run command to use instead.

    \b
      mlmc-dist resume job.zarr
      mlmc-dist resume job.zarr --set method.rmse=0.0005
    """
    from mlmc_dist.cli import commands

    commands.resume(store, changes or [], commands.Options(workers, cluster, json))


@app.command()
def show(
    store: Store,
    json: Json = False,
    csv: Annotated[bool, typer.Option("--csv", help="Print the main table as CSV.")] = False,
) -> None:
    """Print a stored result, or how far its run has come.

    It is safe while the run is still writing. The CSV has a row for each trade of a book,
    estimator of a sweep, statistic, exposure, component or point of a grid; or else each level.

    \b
      mlmc-dist show job.zarr
      mlmc-dist show job.zarr --csv > job.csv
    """
    if json and csv:
        raise JobError("--json and --csv are both given. Keep one.")
    from mlmc_dist.cli import commands

    commands.show(store, json, csv)


@app.command()
def plot(
    store: Store,
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the pictures.")] = "plots",
) -> None:
    """Draw a stored result as PNG files, and print their paths.

    A price gets its convergence and cost, a sweep its ranking, early exercise its bounds and
    boundary, statistics their CDF, a CVA its exposures, and a grid its curves and surface. In
    Python, see mlmc_dist.plot.

    \b
      mlmc-dist plot job.zarr --out pictures
    """
    from mlmc_dist.cli import pictures

    pictures.plot(store, out)


@app.command()
def reproduce(
    paper: Annotated[str, typer.Argument(metavar="PAPER", help=f"One of {', '.join(PAPERS)}.")],
    quick: Annotated[bool, typer.Option("--quick", help="A small run, of seconds.")] = False,
    out: Annotated[
        str, typer.Option(metavar="DIR", help="The folder for the report, figures and stores.")
    ] = "runs/papers",
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Rerun a paper's experiments, beside its printed values.

    At full size, each takes a few minutes at most on two cores. The same command resumes it.

    \b
      inui        2018  every subset of the levels, at one budget
      giles       2008  Milstein steps for four exotic options
      higham      2015  a call and a digital by Euler steps, and where those diverge
      jain        2020  lower and upper bounds on an American put
      kingsberg   2017  the exchange of two Heston assets

    \b
      mlmc-dist reproduce inui --quick
    """
    name = _chosen(paper, PAPERS, "paper")
    from mlmc_dist.cli import pictures

    pictures.reproduce(name, quick, out, workers, cluster)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="One to print.")] = None,
) -> None:
    """List the example jobs, or print one to start your own from.

    \b
      mlmc-dist examples
      mlmc-dist examples american-put > put.toml
      mlmc-dist examples trades.csv > trades.csv
    """
    name = name and name.removesuffix(".toml")
    _print_shipped(shipped() | (example_files() if name else {}), name, "example")


@app.command()
def clusters(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="One to print.")] = None,
) -> None:
    """List the cluster files, or print one to start your own from.

    \b
      mlmc-dist clusters slurm > slurm.yaml
      mlmc-dist run inui-put --cluster slurm.yaml --dry-run
    """
    package = Path(__file__).parent.parent  # a wheel has them inside it, and a checkout beside it
    folder = next(x for home in (package, package.parent) if (x := home / _CONFIGS).is_dir())
    files = {path.stem: path for path in sorted(folder.iterdir())}
    _print_shipped(files, name and Path(name).stem, "cluster file")


def _print_shipped(files: Mapping[str, Path], name: str | None, kind: str) -> None:
    """A file's first comment says what it is."""
    texts = {key: path.read_text(encoding="utf-8") for key, path in files.items()}
    if name is None:
        width = max(map(len, texts))
        for key, text in texts.items():
            title = next(line for line in text.splitlines() if line.startswith("# "))
            print(f"{key.ljust(width)}  {title.removeprefix('# ')}")
    else:
        print(texts[_chosen(name, texts, kind)], end="")


def _chosen(name: str, names: Collection[str], kind: str) -> str:
    if (folded := name.strip().lower()) in names:
        return folded
    from mlmc_dist.core.readers import nearest

    raise JobError(f"There is no {kind} {name}. {nearest(name, names)}")


def main() -> None:
    # Scanning the libraries' objects for garbage, as they load and at exit, would take a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a narrow locale must not cost the result its "±"
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="mlmc-dist")
    except (JobError, StoreError, SamplingError, ClusterError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT if isinstance(error, JobError) else 1)
