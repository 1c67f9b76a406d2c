"""One run of a job, from an empty or stored state to its dataset."""

import contextlib
import itertools
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from mlmc_dist.core import kernel_cache
from mlmc_dist.core.compiled import check_compiler
from mlmc_dist.core.errors import StoreError
from mlmc_dist.core.functions import Absent
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.pickling import dumps
from mlmc_dist.job import dry_run
from mlmc_dist.job.cautions import with_cautions
from mlmc_dist.job.invocation import Invocation
from mlmc_dist.job.kept_report import ReportKeeper
from mlmc_dist.job.loading import read_stored
from mlmc_dist.job.own_code import Supervisor
from mlmc_dist.job.resumption import check_continues, still_valid
from mlmc_dist.job.schema import Job
from mlmc_dist.results.report import (
    finish,
    shortlist,
    with_job_cautions,
    with_status,
    with_warnings,
)
from mlmc_dist.runtime import blas, store
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.checkpoint import Checkpoint
from mlmc_dist.runtime.checks.copies import check_copies
from mlmc_dist.runtime.checks.notes import NOTES
from mlmc_dist.runtime.clusters import Placement
from mlmc_dist.runtime.driver import Progress, drive
from mlmc_dist.runtime.location import store_path
from mlmc_dist.runtime.writer import Writer

StorePath = str | os.PathLike[str]
Reporter = Callable[[Progress], None]


def free_path(name: str) -> Path:
    """A place for a new store in the working folder."""
    names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
    return next(Path(f"{one}.zarr") for one in names if not os.path.lexists(f"{one}.zarr"))


def stored_job(path: StorePath) -> Job:
    return read_stored(store.read(store_path(path)).checkpoint.job)


def open_store(path: StorePath) -> xr.Dataset:
    contents = store.read(store_path(path))
    result, checkpoint = contents.result, contents.checkpoint
    if result is None:
        run = Execution(read_stored(checkpoint.job))
        run.state, run.versions = checkpoint.state, dict(checkpoint.versions)
        result = run.dataset(None if checkpoint.published else "unfinished")
    return with_warnings(result, contents.damage)


class Execution:
    """Keeps its state after an interruption or a failure, so that the caller can still use it."""

    def __init__(
        self,
        job: Job,
        path: StorePath | None = None,
        *,
        accept_changes: bool = False,
        invocation: Invocation | None = None,
    ) -> None:
        """`accept_changes` leaves it to the replay whether an edited function is the same."""
        self.job, self.invocation = job, invocation
        self._accept_changes = accept_changes
        self.path = None if path is None else store_path(path)
        self.state = RunState()
        self.versions = store.library_versions()
        self._study = job.study()
        self._stored = job.stored()

    @property
    def has_work(self) -> bool:
        return _has_work(self.state)

    @property
    def has_functions(self) -> bool:
        """A store holds no code, so such a run resumes only from the job itself."""
        return bool(self._study.functions)

    @property
    def cautions(self) -> list[str]:
        """The job's likely slips, which are known before any sample is."""
        return shortlist(line for point in self._study.cautions for line in point)

    def freeze(self) -> None:
        """Go on with copies of the functions, so that later cells cannot change their results."""
        if self.has_functions:
            check_copies(self._study.functions)
            with contextlib.suppress(Exception):  # sending it will fail too, and say why
                self.job = pickle.loads(dumps(self.job))
            self._study = self.job.study()

    def complete(self, placement: Placement, report: Reporter | None = None) -> xr.Dataset:
        placement.check_machine()
        report = report or _ignore
        with blas.single_threaded():
            if self.path is not None:
                return self._complete_stored(self.path, placement, report)
            self._sample(self._agenda(), placement, _ignore, report)
            return self.dataset()

    def dataset(self, status: str | None = None) -> xr.Dataset:
        """The result so far. `status` says why the run has not ended, if it has not."""
        data = self._study.report(state := self.state.snapshot().pooled())
        if self.has_functions:
            data = with_cautions(data, self._study.lanes, state, self.job.model)
        data = data if status is None else with_status(data, status)
        data = with_job_cautions(data, self._study.cautions)
        return finish(data, store.stamp(self._stored, self.versions))

    def keep(self, path: Path) -> None:
        """Put the state into a new store, if the run had none or was stopped before making it."""
        if store.is_vacant(path):
            with self._hold(path) as (writer, _):
                writer.save(self.state)
        self.path = path

    def plan(self) -> dict[str, Any]:
        """What the run is expected to take, as JSON. Nothing is written."""
        check_compiler()
        found, _ = self._existing()
        state = still_valid(found.checkpoint).pooled() if found else RunState()
        with kernel_cache.read_only():
            planned = dry_run.plan(self._study, state, may_sample=not self.job.model.is_expensive)
        return planned | {"warnings": [*self.cautions, *planned["warnings"]]}

    def _complete_stored(self, path: Path, placement: Placement, report: Reporter) -> xr.Dataset:
        found, is_same = self._existing()
        if found is None:
            self._check_runnable()
        elif is_same and not found.damage and found.result is not None:
            if self._can_replay():
                with self._supervisor(found.checkpoint.state, placement, report) as supervisor:
                    supervisor.replay(found.checkpoint.versions, path, self._accept_changes)
            return found.result
        with self._hold(path) as (writer, contents):
            self._check_continues(contents)
            self._carry_on(contents.checkpoint, writer, placement, report)
            result = self.dataset()
            writer.publish(result, self.state)
        return with_warnings(result, contents.damage)

    def _carry_on(
        self, stored: Checkpoint, writer: Writer, placement: Placement, report: Reporter
    ) -> None:
        """The store's result is withdrawn only once nothing can refuse the job."""
        kept = still_valid(stored)
        self.state = kept.snapshot() if _has_work(kept) else RunState()
        agenda = self._agenda()
        if self._can_replay() and self.has_work:
            with self._supervisor(self.state, placement, report) as supervisor:
                supervisor.replay(stored.versions, self.path, self._accept_changes)
                writer.save(self.state)  # new witnesses, before the release that they hold for
                writer.reopen(self._stored)
                with _saving(writer.save, self.state):
                    supervisor.sample(agenda, writer.save)
        else:
            if not agenda.is_done:
                self._check_runnable()
            if kept is not stored.state:  # or the rest would pass for this release's samples
                writer.save(self.state)
            writer.reopen(self._stored)
            self._sample(agenda, placement, writer.save, report)

    def _hold(self, path: Path) -> contextlib.AbstractContextManager[tuple[Writer, store.Contents]]:
        if "parts" not in self._stored:
            return Writer.hold(path, self._stored)
        self._check_runnable()
        return Writer.hold(path, self._stored, ReportKeeper(self._study.report))

    def _existing(self) -> tuple[store.Contents | None, bool]:
        """What the store holds, if there is one, and whether that is this very job."""
        if self.path is None or store.is_vacant(self.path):
            return None, False
        contents = store.read(self.path)
        return contents, self._check_continues(contents)

    def _check_continues(self, contents: store.Contents) -> bool:
        """A different job is refused without a write. Functions that gave no sample may change."""
        stored = contents.checkpoint
        if self.job.defaults is None and (defaults := stored.job.get("defaults")):
            self.job = self.job.model_copy(update={"defaults": defaults})
            self._study, self._stored = self.job.study(), self.job.stored()
        accept = self._accept_changes or not _has_work(stored.state)
        functions = self._study.functions
        return check_continues(self.job, functions, stored.job, self.path, accept_changes=accept)

    def _agenda(self) -> Agenda:
        return Agenda(self._study.lanes, self.state, witnessed=self.has_functions)

    def _can_replay(self) -> bool:
        functions = self._study.functions
        if self._accept_changes:
            self._check_runnable()
        return bool(functions) and not any(isinstance(one, Absent) for one in functions)

    def _check_runnable(self) -> None:
        """Raise a JobError if Numba is off, or a function is only a store's record of one."""
        check_compiler()
        for function in self._study.functions:
            if isinstance(function, Absent):
                raise function.refusal()

    @contextlib.contextmanager
    def _supervisor(
        self, state: RunState, placement: Placement, report: Reporter
    ) -> Iterator[Supervisor]:
        model = self.job.model
        interpreted = not model.runs_apart
        with placement.start(interpreted=interpreted, expensive=model.is_expensive) as cluster:
            yield Supervisor(self._study, model, state, cluster, report, self.invocation)

    def _sample(
        self,
        agenda: Agenda,
        placement: Placement,
        save: Callable[[RunState], None],
        report: Reporter,
    ) -> None:
        if agenda.is_done:
            return
        self._check_runnable()
        if self.has_functions:
            with self._supervisor(self.state, placement, report) as own, _saving(save, self.state):
                own.sample(agenda, save)
        else:
            with (
                placement.start(expensive=self.job.model.is_expensive) as cluster,
                _saving(save, self.state),
            ):
                drive(agenda, cluster, save, report)


@contextlib.contextmanager
def _saving(save: Callable[[RunState], None], state: RunState) -> Iterator[None]:
    """The last save comes before the cluster is closed, which a second signal may cut short."""
    try:
        yield
    except Exception:
        with contextlib.suppress(StoreError):  # which would hide what went wrong first
            save(state)
        raise
    except BaseException:
        save(state)
        raise
    save(state)


def _has_work(state: RunState) -> bool:
    return bool(state.fits.keys() - {NOTES} or state.spent())


def _ignore(_: object) -> None:
    """Stands in for a store or a display that the run does not have."""
