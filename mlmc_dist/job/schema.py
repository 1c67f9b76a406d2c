"""A whole job: a model, a contract and a method, perhaps over a grid."""

import datetime
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from mlmc_dist.core.dates import read_date
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import choice
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.risk.measures import Risk
from mlmc_dist.job.book.contract import Book, read_contract
from mlmc_dist.job.book.exercise import with_exercise
from mlmc_dist.job.book.joint_law import with_joint_law_check
from mlmc_dist.job.grid import Grid, as_read, places, read_grid
from mlmc_dist.job.kinds import METHODS, MODELS, RISKS
from mlmc_dist.job.methods.base import Method
from mlmc_dist.job.statistics import Statistics, read_statistics
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.job.tables import Table, assign, storable
from mlmc_dist.noise.streams import read_seed
from mlmc_dist.results.grid import stack
from mlmc_dist.results.statistics import with_few_curves

_MOST_LANES = 100_000


class Job(Settings):
    """Everything that fixes a result. Each table may be a typed object or a dict.

    Example:
        >>> job = md.Job(
        ...     model=md.GBM(spot=100, rate=0.05, volatility=0.2),
        ...     contract=md.European(right="call", strike=100, maturity=1),
        ...     method=md.Auto(rmse=0.01),
        ... )
    """

    seed: Annotated[int, PlainValidator(read_seed)] = Field(
        default=0, description="any whole number from 0 up"
    )
    model: Annotated[Model, PlainValidator(MODELS.read)] = Field(
        description='a table [model], with a kind such as "gbm"'
    )
    contract: Annotated[Contract | Book, PlainValidator(read_contract)] | None = Field(
        default=None, description='a table [contract], with a kind such as "european"'
    )
    risk: Annotated[Risk, PlainValidator(RISKS.read)] | None = Field(
        default=None, description='a table [risk], with the kind "loss" or "cva"'
    )
    method: Annotated[Method, PlainValidator(METHODS.read)] = Field(
        description="a table [method], with at least an accuracy such as rmse = 0.01"
    )
    statistics: Annotated[Statistics, PlainValidator(read_statistics)] | None = Field(
        default=None, description="a table [statistics], such as quantiles = [0.95] and rmse = 0.1"
    )
    grid: Annotated[Grid, PlainValidator(dict)] | None = Field(
        default=None,
        description='a list of values for any key, such as {"contract.strike": [90, 100]}',
    )
    as_of: Annotated[datetime.date, PlainValidator(read_date)] | None = Field(
        default=None, description="the day from which dates count, such as 2026-12-18"
    )
    defaults: Annotated[str, PlainValidator(choice("0.1.0"))] | None = Field(
        default=None, description='"0.1.0" for the default schemes of that release'
    )

    def __init__(self, /, **values: Any) -> None:
        """A key that the grid sets may be left out of its table, so the first point fills it in."""
        values = tidy(values, "")
        values = assign(values, {key: values.pop(key) for key in list(values) if "." in key})
        if grid := read_grid(values.pop("grid", None)):
            points = [Job(**assign(values, at)) for at in places(grid)]
            grid = as_read(grid, points)
            values = {**points[0].table(defaults=False), "grid": grid}
        if "statistics" in values:
            values.setdefault("method", {})
        super().__init__(**values)

    def check(self) -> None:
        lanes = len(self._study("").lanes)
        if (points := math.prod(map(len, (self.grid or {}).values()))) * lanes > _MOST_LANES:
            raise JobError(
                f"grid is {points:,} points of {lanes:,} estimators each, and a job may have "
                f"{_MOST_LANES:,} in all. Split it into several jobs."
            )

    def study(self) -> Study:
        if not self.grid:
            return replace(self._study(""), functions=self._functions())
        base, grid = self.table() | {"grid": None}, storable(self.grid)
        points = [Job(**assign(base, at)) for at in places(self.grid)]
        studies = [job._study(f"{k}/") for k, job in enumerate(points)]
        functions = {id(function): function for job in points for function in job._functions()}
        return Study(
            [lane for study in studies for lane in study.lanes],
            lambda state: stack(with_few_curves([one.report(state) for one in studies]), grid),
            functions.values(),
        )

    def stored(self) -> Table:
        """As a store keeps it: with defaults spelled out, unless the grid varies their kind."""
        table = self.table()
        for section in ("model", "contract", "risk", "method"):
            if f"{section}.kind" in (self.grid or {}):
                table[section] = table[section].table(defaults=False)
        return dict(storable(table))

    def _functions(self) -> list[Callable[..., Any]]:
        parts = filter(None, (self.model, self.contract))
        found = [value for part in parts for value in part.table().values() if callable(value)]
        return found + (self.contract.functions() if isinstance(self.contract, Book) else [])

    def _study(self, prefix: str) -> Study:
        problem = self._problem(prefix)
        if self.statistics:
            return with_joint_law_check(self.statistics.study(problem, self.method), problem)
        if (book := problem.priced_book) and book.exercisable:
            return with_exercise(self.method, problem, book)
        return with_joint_law_check(self.method.study(problem), problem)

    def _problem(self, prefix: str) -> Problem:
        problem = Problem.of(self.model, self.contract, self.seed, self.as_of, prefix)
        problem = problem.with_first_defaults() if self.defaults else problem
        return problem.at_risk(self.risk.in_years(self.as_of)) if self.risk else problem
