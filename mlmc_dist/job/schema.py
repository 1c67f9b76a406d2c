"""A whole job: a model, a contract and a method, perhaps over a grid."""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, PlainValidator, field_serializer

from mlmc_dist.core.dates import read_date
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions import Absent, read_function
from mlmc_dist.core.functions.digest import digest
from mlmc_dist.core.origin import is_stored
from mlmc_dist.core.own_parts import code_of, is_own, kind_of, register
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import choice, is_list, listed
from mlmc_dist.core.settings import Settings, UnknownKey, tidy
from mlmc_dist.finance.book.faults import FaultyTrades
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.risk.measures import Risk
from mlmc_dist.job.book.contract import Book, read_contract, with_misfits
from mlmc_dist.job.book.exercise import with_exercise
from mlmc_dist.job.book.joint_law import with_joint_law_check
from mlmc_dist.job.grid import Grid, as_read, places, read_grid
from mlmc_dist.job.kinds import CONTRACTS, METHODS, MODELS, RISKS
from mlmc_dist.job.methods.base import Method
from mlmc_dist.job.slips import slips
from mlmc_dist.job.statistics import Statistics, read_statistics
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.job.tables import Table, assign, storable
from mlmc_dist.noise.streams import read_seed
from mlmc_dist.results.grid import stack
from mlmc_dist.results.statistics import with_few_curves

_MOST_LANES = 100_000
_MOST_CLASSES = 256
_OF_CLASSES = ("model", "contract", "method", "kind", "trades")  # keys that may decide a class


def _read_class(value: Any) -> type:
    found = read_function(value)
    if not (isinstance(found, type) and issubclass(found, Settings) and kind_of(found)):
        raise ValueError("which is no class of a contract, a model or a method with a kind")
    register(found)
    return found


def _read_parts(value: Any) -> tuple[type, ...] | None:
    """A result's job has its classes' digests here, which name no code."""
    if isinstance(value, Mapping):
        return None
    return listed(_read_class, _MOST_CLASSES)(value) if is_list(value) else (_read_class(value),)


class Job(Settings):
    """Everything that fixes a result. Each table may be a typed object or a dict.

    With `statistics`, `method` may be left out.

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
    parts: Annotated[tuple[type, ...] | None, PlainValidator(_read_parts)] = Field(
        default=None, description='your own classes that the job uses, such as ["gap.py:Gap"]'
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

    __slots__ = ("_checked",)  # unlike a field, left out of copies, pickles and comparisons

    def __init__(self, /, **values: Any) -> None:
        """A key that the grid sets may be left out of its table, so the first point fills it in."""
        values = tidy(values, "")
        values = assign(values, {key: values.pop(key) for key in list(values) if "." in key})
        points = [self]
        if grid := read_grid(values.pop("grid", None)):
            points = _points(values, grid)
            values = {**points[0].table(defaults=False), "grid": as_read(grid, points)}
        self._read(values)
        # Building the study checks that the tables fit together. A store's job has passed that.
        if not is_stored():
            study = self._joined(points)
            # What a user's function refers to may change before the run, so that builds its own.
            object.__setattr__(self, "_checked", [] if study.functions else [study])

    def study(self) -> Study:
        """A new one at each call. The first is the one that checked the job, to save time."""
        with contextlib.suppress(AttributeError, IndexError):
            checked: list[Study] = object.__getattribute__(self, "_checked")
            return checked.pop()
        return self._joined(self._each_point())

    def cautions(self) -> Iterable[str]:
        """Those of each table by itself."""
        tables = filter(None, (self.model, self.contract, self.risk, self.method, self.statistics))
        return [line for table in tables for line in table.cautions()]

    def stored(self) -> Table:
        """As a store keeps it: with defaults spelled out, unless the grid varies their kind, and
        with a digest for each kind of the user's."""
        table = {key: value for key, value in self.table().items() if key != "parts"}
        if records := self._records():
            table["parts"] = records
        for section in ("model", "contract", "risk", "method"):
            if f"{section}.kind" in (self.grid or {}):
                table[section] = table[section].table(defaults=False)
        return dict(storable(table))

    @field_serializer("parts", "model", "contract", "risk", "method", "statistics", "grid")
    def _dumped(self, table: Any) -> Any:
        """Pydantic's `model_dump` would keep only the keys that every kind has."""
        return storable(table)

    def _read(self, values: Table) -> None:
        """Set the fields, and check each table by itself."""
        if (values := tidy(values, "")).get("statistics") is not None:
            values.setdefault("method", {})
        try:
            super().__init__(**values)
        except UnknownKey as error:
            raise _pointing_home(error) from None
        except FaultyTrades as error:
            raise with_misfits(error, values["model"], values.get("as_of")) from None

    def _joined(self, points: Sequence["Job"]) -> Study:
        """The studies of the grid's points as one."""
        functions = {id(one): one for job in points for one in job._functions()}.values()
        problems = [points[0]._problem("0/" if self.grid else "")]
        studies = [points[0]._study(problems[0])]
        if self.grid and len(points) * (lanes := len(studies[0].lanes)) > _MOST_LANES:
            raise JobError(
                f"grid is {len(points):,} points of {lanes:,} estimators each, and a job may have "
                f"{_MOST_LANES:,} in all. Split it into several jobs."
            )
        for k, job in enumerate(points[1:], 1):
            problems.append(job._problem(f"{k}/"))
            studies.append(job._study(problems[k]))
        cautions = [[*job.cautions(), *x] for job, x in zip(points, slips(problems), strict=True)]
        if not (grid := storable(self.grid)):
            return replace(studies[0], functions=list(functions), cautions=cautions)
        return Study(
            [lane for study in studies for lane in study.lanes],
            lambda state: stack(with_few_curves([one.report(state) for one in studies]), grid),
            functions,
            cautions,
        )

    def _each_point(self) -> list["Job"]:
        return _points(self.table() | {"grid": None}, self.grid) if self.grid else [self]

    def _classes(self) -> list[type[Settings]]:
        """Of its model, its contract or each trade's, and its method."""
        trades = self.contract.trades if isinstance(self.contract, Book) else ()
        parts = self.model, self.contract, *(trade.contract for trade in trades), self.method
        return [type(part) for part in parts if part]

    def _records(self) -> dict[str, Absent]:
        """A subclass may share its parent's kind, so a digest is of every use of the kind."""
        varies = any(key.rpartition(".")[2] in _OF_CLASSES for key in self.grid or ())
        uses: dict[str, list[type[Settings]]] = {}
        for point in self._each_point() if varies else [self]:
            for part, run in itertools.groupby(point._classes()):
                uses.setdefault(f"{part.section}.{kind_of(part)}", []).extend(run)
        own = {key: next(filter(is_own, used), None) for key, used in uses.items()}
        return {key: Absent(x.__name__, digest(tuple(uses[key]))) for key, x in own.items() if x}

    def _functions(self) -> list[Callable[..., Any]]:
        parts = filter(None, (self.model, self.contract))
        found = [value for part in parts for value in part.table().values() if callable(value)]
        found += [x for one in dict.fromkeys(self._classes()) if is_own(one) for x in code_of(one)]
        return found + (self.contract.functions() if isinstance(self.contract, Book) else [])

    def _study(self, problem: Problem) -> Study:
        if self.statistics:
            return with_joint_law_check(self.statistics.study(problem, self.method), problem)
        if (book := problem.priced_book) and book.exercisable:
            return with_exercise(self.method, problem, book)
        return with_joint_law_check(self.method.study(problem), problem)

    def _problem(self, prefix: str) -> Problem:
        problem = Problem.of(self.model, self.contract, self.seed, self.as_of, prefix)
        problem = problem.with_first_defaults() if self.defaults else problem
        return problem.at_risk(self.risk.in_years(self.as_of)) if self.risk else problem


def _points(values: Table, grid: Grid) -> list[Job]:
    """The job at each point of the grid, with no study built yet."""
    points = []
    for at in places(grid):
        points.append(point := Job.__new__(Job))
        point._read(assign(values, at))
    return points


def _pointing_home(error: UnknownKey) -> JobError:
    """A key that only another table has was most likely meant for that one."""
    kinds: dict[str, Iterable[type[Settings]]] = {
        "": [Job],
        "model": MODELS.known().values(),
        "contract": [*CONTRACTS.known().values(), Book],
        "method": METHODS.known().values(),
        "statistics": [Statistics],
        "risk": RISKS.classes.values(),
    }
    homes = [x for x, classes in kinds.items() if any(error.key in c.model_fields for c in classes)]
    if not homes or error.section in homes:
        return JobError(str(error))
    if homes[0]:
        return JobError(f"{error.complaint} Did you mean {homes[0]}.{error.key}?")
    return JobError(f"{error.complaint} Put {error.key} at the top of the job, before any table.")
