"""A whole job: a model, a contract and a method, perhaps over a grid."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import xarray as xr
from pydantic import Field, PlainValidator

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions import Absent
from mlmc_dist.core.ledger import Books
from mlmc_dist.core.readers import count, is_list, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.models.base import Model, PathModel
from mlmc_dist.job.kinds import CONTRACTS, METHODS, MODELS
from mlmc_dist.job.methods.base import Method
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.job.tables import Table, assign, differences, flatten, storable
from mlmc_dist.results.grid import stack

MOST_POINTS = 10_000
MOST_LANES = 100_000

Grid = dict[str, tuple[Any, ...]]


class Job(Settings):
    """Everything that fixes a result. Each table may be a typed object or a dict."""

    seed: Annotated[int, PlainValidator(count(0, 2**64 - 1))] = Field(
        default=0, description="any whole number from 0 up"
    )
    model: Annotated[Model, PlainValidator(MODELS.read)] = Field(
        description='a table [model], with a kind such as "gbm"'
    )
    contract: Annotated[Contract, PlainValidator(CONTRACTS.read)] | None = None
    method: Annotated[Method, PlainValidator(METHODS.read)] = Field(
        description="a table [method], with at least an accuracy such as rmse = 0.01"
    )
    grid: Annotated[Grid, PlainValidator(dict)] | None = None

    def __init__(self, /, **values: Any) -> None:
        """A key that the grid sets may be left out of its table, so the first point fills it in."""
        values = tidy(values, "")
        values = assign(values, {key: values.pop(key) for key in list(values) if "." in key})
        if grid := _read_grid(values.pop("grid", None)):
            points = [Job(**assign(values, at)) for at in _places(grid)]
            grid = _as_read(grid, points)
            values = {**points[0].table(defaults=False), "grid": grid}
        super().__init__(**values)

    def check(self) -> None:
        if self.contract is None and isinstance(self.model, PathModel):
            raise JobError(
                'contract is missing. Give a table [contract], with a kind such as "european".'
            )
        if self.contract is not None:
            if not isinstance(self.model, PathModel):
                remedy = "Remove the contract."
                raise self.contract.refusal(
                    "kind", f"but a level sampler is its own payoff. {remedy}"
                )
            self.contract.check_with(self.model)
        lanes = len(self.method.study(self._problem("")).lanes)
        if (points := math.prod(map(len, (self.grid or {}).values()))) * lanes > MOST_LANES:
            raise JobError(
                f"grid is {points:,} points of {lanes:,} estimators each, and a job may have "
                f"{MOST_LANES:,} in all. Split it into several jobs."
            )

    def points(self) -> list["Job"]:
        """The job at each point of its grid, the last key changing fastest."""
        if not self.grid:
            return [self]
        base = {key: value for key, value in self.table().items() if key != "grid"}
        return [Job(**assign(base, at)) for at in _places(self.grid)]

    def study(self) -> Study:
        if not self.grid:
            return self.method.study(self._problem(""))
        grid = storable(self.grid)
        studies = [job.method.study(job._problem(f"{k}/")) for k, job in enumerate(self.points())]

        def report(books: Books) -> xr.Dataset:
            return stack([study.report(books) for study in studies], grid)

        return Study([lane for study in studies for lane in study.lanes], report)

    def stored(self) -> Table:
        """As a store keeps it: with defaults spelled out, unless the grid varies their kind."""
        table = self.table()
        for section in ("model", "contract", "method"):
            if f"{section}.kind" in (self.grid or {}):
                table[section] = table[section].table(defaults=False)
        return dict(storable(table))

    def check_continues(self, stored: Mapping[str, Any], where: object) -> None:
        """Raise a JobError unless the samples of the stored job are samples of this one."""
        before = Job(**stored)
        adjustable = {f"method.{key}" for key in self.method.adjustable}
        changed = differences(before.stored(), self.stored())
        if list(before.grid or ()) != list(self.grid or ()):
            changed["grid"] = list(before.grid or ()), list(self.grid or ())
        for key, (old, new) in changed.items():
            if key in adjustable:
                continue
            if isinstance(old, Mapping) and isinstance(new, Mapping):
                change = f"{key}, your function {new['function']}, has changed since it was written"
            else:
                change = f"{key} is {_shown(new)} here, and {_shown(old)} there"
            raise JobError(
                f"The store {where} holds a different job: {change}. Give another store, or "
                f"change only {', '.join(sorted(adjustable))}."
            )

    def check_runnable(self) -> None:
        """Raise a JobError if a function of the job is only a store's record of one."""
        for job in self.points():
            for part in (job.model, job.contract):
                for value in part.table().values() if part else ():
                    if isinstance(value, Absent):
                        raise value.refusal()

    def _problem(self, prefix: str) -> Problem:
        return Problem(self.model, self.contract, self.seed, prefix)


def _shown(value: Any) -> str:
    return "left out" if value is None else show(value)


def _places(grid: Grid) -> Iterator[Table]:
    return (dict(zip(grid, at, strict=True)) for at in itertools.product(*grid.values()))


def _read_grid(table: Any) -> Grid:
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise JobError(f"grid is {show(table)}, but must be a table. Start it with [grid].")
    grid = tidy(dict(flatten(table)), "grid")
    for key, values in grid.items():
        if key.split(".")[0] == "grid" or not (is_list(values) and len(values)):
            remedy = 'Give each key of the job a list, as in "contract.strike" = [90, 100].'
            raise JobError(
                f"grid.{key} is {show(values)}, which is no list of its values. {remedy}"
            )
    if (points := math.prod(map(len, grid.values()))) > MOST_POINTS:
        raise JobError(
            f"grid is {points:,} points, and may have {MOST_POINTS:,}. Split it into several jobs."
        )
    return {key: tuple(values) for key, values in grid.items()}


def _as_read(grid: Grid, points: list[Job]) -> Grid:
    """The grid with each value as its point read it, so that "5%" and 0.05 are the same job."""
    clean, stride = {}, len(points)
    for key, values in grid.items():
        stride //= len(values)
        clean[key] = tuple(_value_at(points[k * stride], key) for k in range(len(values)))
        labels = [repr(storable(value)) for value in clean[key]]
        if len(set(labels)) < len(labels):
            raise JobError(f"grid.{key} is {show(values)}, which repeats a value. Give each once.")
    if len({point.method.kind == "sweep" for point in points}) > 1:
        raise JobError(
            "grid mixes a sweep with other methods, whose results differ in shape. Run it apart."
        )
    return clean


def _value_at(job: Job, key: str) -> Any:
    section, _, name = key.partition(".")
    return getattr(getattr(job, section), name) if name else getattr(job, section)
