"""Where a reproduction runs its jobs and leaves its stores, figures and report."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr
from matplotlib.figure import Figure

import mlmc_dist as md

T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    folder: Path
    paper: str
    quick: bool = False
    runner: Callable[..., xr.Dataset] = md.run
    """Called as `md.run` is, with a job, a store and `set`."""

    def path(self, *words: str, suffix: str) -> Path:
        """Quick and full-size runs of every paper can share one folder."""
        name = "-".join([self.paper, *["quick"] * self.quick, *words])
        return self.folder / f"{name}{suffix}"

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def run(self, name: str, job: Any, changes: Mapping[str, Any] | None = None) -> xr.Dataset:
        """A job that has run before is read from its store, or resumed."""
        return self.runner(job, self.path(name, suffix=".zarr"), set=changes)

    @contextlib.contextmanager
    def figure(self, name: str, rows: int, columns: int, **options: Any) -> Iterator[Any]:
        """Axes to draw on. The picture is saved at the end of the block."""
        size = options.pop("figsize", (4.5 * columns, 3.1 * rows))
        figure = Figure(size, layout="constrained")
        yield figure.subplots(rows, columns, **options)
        figure.savefig(self.path(name, suffix=".png"), dpi=90)

    def picture(self, name: str, description: str) -> str:
        """A saved figure, in Markdown."""
        return f"![{description}]({self.path(name, suffix='.png').name})"
