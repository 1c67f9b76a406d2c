"""A store's job that has a user's classes. It is never built, since that would run their code."""

from collections.abc import Mapping
from typing import Any, Self

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions import Absent, read_absent
from mlmc_dist.core.problem import Model
from mlmc_dist.core.readers import show
from mlmc_dist.job.kept_report import kept_report
from mlmc_dist.job.methods.auto import Auto
from mlmc_dist.job.schema import Job
from mlmc_dist.job.study import Study
from mlmc_dist.job.tables import Table


class AbsentJob(Job):
    """It can be compared with another job, and gives the result that its run left behind."""

    _table: Table
    _classes_kept: list[Absent]

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        records = table["parts"]
        if not (isinstance(records, Mapping) and records):
            raise JobError(f"parts is {show(records)}, but a store holds digests there.")
        shared = {key: table.get(key) for key in ("grid", "defaults")}
        job = cls.model_construct(model=Model(kind=""), method=Auto(), **shared)
        job._table = dict(table)
        job._classes_kept = list(filter(None, map(read_absent, records.values())))
        return job

    def study(self) -> Study:
        return Study([], kept_report, self._classes_kept)

    def stored(self) -> Table:
        return self._table

    def needs_code(self) -> JobError:
        return self._classes_kept[0].refusal()
