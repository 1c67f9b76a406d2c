"""One run of a job, from an empty or stored state to its dataset."""

import contextlib
import itertools
import os
from collections.abc import Callable
from pathlib import Path

import xarray as xr
from threadpoolctl import threadpool_limits

from mlmc_dist.core.errors import StoreError
from mlmc_dist.core.functions import Absent
from mlmc_dist.core.ledger import Books, spent
from mlmc_dist.job.continuation import check_continues
from mlmc_dist.job.schema import Job
from mlmc_dist.results.report import finish, with_status, with_warnings
from mlmc_dist.runtime import store
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.clusters import Placement
from mlmc_dist.runtime.loop import Progress, drive
from mlmc_dist.runtime.rehearsal import expected_cost
from mlmc_dist.runtime.writer import Writer

StorePath = str | os.PathLike[str]
Reporter = Callable[[Progress], None]


def store_path(path: StorePath) -> Path:
    return Path(os.path.expanduser(path))


def free_path(name: str) -> Path:
    """A place for a new store in the working folder."""
    names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
    return next(Path(f"{one}.zarr") for one in names if not os.path.lexists(f"{one}.zarr"))


def stored_job(path: StorePath) -> Job:
    return Job(**store.read(store_path(path)).checkpoint.job)


def open_store(path: StorePath) -> xr.Dataset:
    contents = store.read(store_path(path))
    result, checkpoint = contents.result, contents.checkpoint
    if result is None:
        run = Execution(Job(**checkpoint.job))
        run.books, run.versions = checkpoint.books, dict(checkpoint.versions)
        result = run.dataset(None if checkpoint.published else "unfinished")
    return with_warnings(result, contents.damage)


class Execution:
    """Keeps its books after an interruption or a failure, so that the caller can still use them."""

    def __init__(self, job: Job, path: StorePath | None = None) -> None:
        self.job = job
        self.path = None if path is None else store_path(path)
        self.books = Books()
        self.versions = store.library_versions()
        self._study = job.study()
        self._stored = job.stored()

    @property
    def has_work(self) -> bool:
        return bool(self.books.fits) or any(map(spent, self.books.ledgers.values()))

    @property
    def has_functions(self) -> bool:
        """A store holds no code, so such a run resumes only from the job itself."""
        return bool(self._study.functions)

    def complete(self, placement: Placement, report: Reporter | None = None) -> xr.Dataset:
        placement.check_machine()
        with threadpool_limits(1):  # as on workers, since a threaded BLAS may round differently
            if self.path is not None:
                return self._complete_stored(self.path, placement, report)
            self._sample(Agenda(self._study.lanes, self.books), placement, lambda _: None, report)
            return self.dataset()

    def dataset(self, status: str | None = None) -> xr.Dataset:
        """The result so far. `status` says why the run has not ended, if it has not."""
        data = self._study.report(self.books)
        data = data if status is None else with_status(data, status)
        return finish(data, store.stamp(self._stored, self.versions))

    def keep(self, path: Path) -> None:
        """Put the books into a new store, if the run had none or was stopped before making it."""
        if store.is_vacant(path):
            with Writer.hold(path, self._stored) as (writer, _):
                writer.save(self.books)
        self.path = path

    def planned_cost(self) -> float:
        """The whole run's expected cost, whatever of it a store holds. Nothing is written."""
        found = self._existing()
        return expected_cost(self._study.lanes, found.checkpoint.books if found else Books())

    def _complete_stored(
        self, path: Path, placement: Placement, report: Reporter | None
    ) -> xr.Dataset:
        if (found := self._existing()) is None:
            self._check_runnable()
        elif found.result is not None and found.checkpoint.job == self._stored and not found.damage:
            return found.result
        with Writer.hold(path, self._stored) as (writer, contents):
            check_continues(self.job, self._study.functions, contents.checkpoint.job, path)
            self.books = contents.checkpoint.books.snapshot()
            agenda = Agenda(self._study.lanes, self.books)
            if not agenda.is_done:
                self._check_runnable()
            writer.reopen(self._stored)
            self._sample(agenda, placement, writer.save, report)
            result = self.dataset()
            writer.publish(result, self.books)
        return with_warnings(result, contents.damage)

    def _existing(self) -> store.Contents | None:
        """What the store holds, if there is one. A different job is refused without a write."""
        if self.path is None or store.is_vacant(self.path):
            return None
        contents = store.read(self.path)
        check_continues(self.job, self._study.functions, contents.checkpoint.job, self.path)
        return contents

    def _check_runnable(self) -> None:
        """Raise a JobError if a function of the job is only a store's record of one."""
        for function in self._study.functions:
            if isinstance(function, Absent):
                raise function.refusal()

    def _sample(
        self,
        agenda: Agenda,
        placement: Placement,
        save: Callable[[Books], None],
        report: Reporter | None,
    ) -> None:
        """The last save comes before the cluster is closed, which a second signal may cut short."""
        if agenda.is_done:
            return
        self._check_runnable()
        functions = self._study.functions
        with placement.start(interpreted=bool(functions)) as cluster:
            try:
                drive(agenda, cluster, save, report or (lambda _: None), functions)
            except Exception:
                with contextlib.suppress(StoreError):  # which would hide what went wrong first
                    save(self.books)
                raise
            except BaseException:
                save(self.books)
                raise
            save(self.books)
