"""One run of a job, from an empty or stored state to its dataset."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import xarray as xr

from mlmc_dist.core.errors import StoreError
from mlmc_dist.core.ledger import Books
from mlmc_dist.job.schema import Job
from mlmc_dist.results.report import finish, with_status, with_warnings
from mlmc_dist.runtime import store
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.clusters import Placement
from mlmc_dist.runtime.loop import Progress, drive
from mlmc_dist.runtime.rehearsal import expected_cost

StorePath = str | os.PathLike[str]
Reporter = Callable[[Progress], None]


def store_path(path: StorePath) -> Path:
    return Path(os.path.expanduser(path))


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

    def complete(self, placement: Placement, report: Reporter | None = None) -> xr.Dataset:
        if self.path is None:
            self._sample(Agenda(self._study.lanes, self.books), placement, lambda _: None, report)
            return self.dataset()
        if self._existing() is None:
            self.job.check_runnable()
        with store.Writer.hold(self.path, self._stored) as (writer, contents):
            self.job.check_continues(contents.checkpoint.job, self.path)
            unchanged = contents.checkpoint.job == self._stored
            if unchanged and contents.result is not None and not contents.damage:
                return contents.result
            self.books = contents.checkpoint.books.snapshot()
            agenda = Agenda(self._study.lanes, self.books)
            if not agenda.is_done:
                self.job.check_runnable()
            writer.reopen(self._stored)
            with self._saving(writer):
                self._sample(agenda, placement, writer.save, report)
            result = self.dataset()
            writer.publish(result)
        return with_warnings(result, contents.damage)

    def dataset(self, status: str | None = None) -> xr.Dataset:
        """The result so far. `status` says why the run has not ended, if it has not."""
        data = self._study.report(self.books)
        data = data if status is None else with_status(data, status)
        return finish(data, store.stamp(self._stored, self.versions))

    def keep(self, path: Path) -> None:
        """Put the books of a run that had no store into a new one."""
        with store.Writer.hold(path, self._stored) as (writer, _):
            writer.save(self.books)
        self.path = path

    def planned_cost(self) -> float:
        """The whole run's expected cost, whatever of it a store holds. Nothing is written."""
        return expected_cost(self._study.lanes, self._existing() or Books())

    def _existing(self) -> Books | None:
        """The books in the store, if there is one. A different job is refused without a write."""
        if self.path is None or store.is_vacant(self.path):
            return None
        checkpoint = store.read(self.path).checkpoint
        self.job.check_continues(checkpoint.job, self.path)
        return checkpoint.books

    @contextlib.contextmanager
    def _saving(self, writer: store.Writer) -> Iterator[None]:
        """Save on the way out, whatever happens, without hiding what did."""
        try:
            yield
        except Exception:
            with contextlib.suppress(StoreError):
                writer.save(self.books)
            raise
        except BaseException:
            writer.save(self.books)
            raise
        writer.save(self.books)

    def _sample(
        self,
        agenda: Agenda,
        placement: Placement,
        save: Callable[[Books], None],
        report: Reporter | None,
    ) -> None:
        if not agenda.is_done:
            self.job.check_runnable()
            with placement.start() as cluster:
                drive(agenda, cluster, save, report or (lambda _: None))
