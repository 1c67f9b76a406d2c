"""The commands and their arguments. Heavy imports wait until a command needs them."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from mlmc_dist.core.errors import ClusterError, JobError, SamplingError, StoreError
from mlmc_dist.core.examples import examples as shipped
from mlmc_dist.version import __version__

BAD_INPUT = 2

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
    typer.Option(metavar="FILE|ADDRESS", help="A cluster file, or a running Dask scheduler."),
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
    """Multilevel Monte Carlo on Dask. Try: mlmc-dist run asian-call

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
        bool, typer.Option("--dry-run", help="Print the cost and any job script, and stop.")
    ] = False,
    json: Json = False,
) -> None:
    """Run a job, and print its result."""
    from mlmc_dist.cli import commands

    commands.run(job, store, changes or [], commands.Options(workers, cluster, json, dry_run))


@app.command()
def resume(
    store: Store,
    changes: Changes = None,
    workers: Workers = None,
    cluster: Cluster = None,
    json: Json = False,
) -> None:
    """Carry a stored run on to its end, or to a smaller error."""
    from mlmc_dist.cli import commands

    commands.resume(store, changes or [], commands.Options(workers, cluster, json))


@app.command()
def show(store: Store, json: Json = False) -> None:
    """Print a stored result, or how far its run has come."""
    from mlmc_dist.cli import commands

    commands.show(store, json)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="One to print.")] = None,
) -> None:
    """List the example jobs, or print one to start your own from."""
    _print_shipped(shipped(), name, "example")


@app.command()
def clusters(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="One to print.")] = None,
) -> None:
    """List the cluster files, or print one to start your own from."""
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
    elif name.strip().lower() in texts:
        print(texts[name.strip().lower()], end="")
    else:
        from mlmc_dist.core.readers import nearest

        raise JobError(f"There is no {kind} {name}. {nearest(name, texts)}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a narrow locale must not cost the result its "±"
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="mlmc-dist")
    except (JobError, StoreError, SamplingError, ClusterError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, JobError) else 1)
