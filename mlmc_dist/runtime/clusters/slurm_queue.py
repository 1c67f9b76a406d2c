"""Submitting, watching and cancelling worker jobs with SLURM's own commands.

A job goes by what `sbatch --parsable` prints: its id, or `id;cluster`.
"""

import contextlib
import os
import re
import tempfile
import time
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from mlmc_dist.core.errors import ClusterError
from mlmc_dist.runtime.clusters.fleet import Phase, Refused, Status, Unanswered
from mlmc_dist.runtime.clusters.job_files import JobFiles
from mlmc_dist.runtime.clusters.sbatch_options import candidate_clusters, overriding_variables
from mlmc_dist.runtime.clusters.slurm_commands import call, seconds_to_retire

_LEAVING_PAUSES = (1, 2, 4, 8)  # seconds before each look for the cancelled jobs, as a run ends
_WAITING = ("PENDING", "CONFIGURING", "SUSPENDED", "STOPPED", "RESIZING", "SIGNALING")
_SET_ASIDE = ("REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT")
_ELSEWHERE = "REVOKED"  # another cluster of the federation has started it
_BARRED = re.compile(r"Invalid\w+|DependencyNeverSatisfied")
_BARRED_FROM_PARTITION = re.compile(
    r"Partition(Config|\w+Limit)|BadConstraints|\w+Per(Job|Node)\w*|QOSMin\w+|MaxMemPerLimit"
    r"|(QOS|Account)NotAllowed|Job's.(QOS|account).not.permitted.*"
)
_ENFORCED = re.compile(r"AccountingStorageEnforce *=.*associations")


class _Row(NamedTuple):
    state: str
    left: str
    limit: str
    partitions: str
    reason: str
    script: str


class Queue:
    """dask-jobqueue's own clusters never ask SLURM what became of a job, so this does."""

    def __init__(self, files: JobFiles) -> None:
        self._files = files
        self._mark = f"mlmc-{uuid.uuid4().hex}-"  # in the name of each script, which squeue shows
        self._submitted: set[str] = set()
        self._clusters: set[str] = set()
        self._enforcing: dict[str, bool] = {}

    def submit(self, name: str) -> str:
        script = self._files.script(name)
        try:
            with tempfile.NamedTemporaryFile(prefix=self._mark, suffix=".sh", buffering=0) as file:
                file.write(os.fsencode(script))
                answer = call(["sbatch", "--parsable", file.name], overriding_variables(script))
        except Unanswered:
            self._clusters.update(candidate_clusters(script))  # one may have taken it all the same
            raise
        except OSError as error:
            raise Refused(f"A job script cannot be written: {error}. Set TMPDIR.") from error
        if not (found := re.search(r"(?m)^(?:Submitted batch job )?(\d+(?:;\S+)?)$", answer)):
            raise ClusterError(f"sbatch gave no job id, but: {answer.strip()}")
        self._adopt(found[1])
        return found[1]

    def survey(self, jobs: Collection[str]) -> Mapping[str, Status]:
        rows = self._rows("--states=all")
        self._cancel_strays(rows)
        gone = Status(Phase.ENDED, "no longer known to SLURM")
        statuses = {job: _status(rows[job]) if job in rows else gone for job in jobs}
        for job, status in statuses.items():
            if status == (Phase.BARRED, "InvalidAccount") and not self._checks_accounts(job):
                statuses[job] = status._replace(phase=Phase.QUEUED)
        return statuses

    def cancel(self, jobs: Collection[str]) -> None:
        """One cluster's refusal does not spare the jobs of the others."""
        refusals = []
        for cluster in sorted({_cluster(job) for job in jobs}):
            ids = [_id(job) for job in jobs if _cluster(job) == cluster]
            try:
                call(["scancel", "--quiet", *_on(cluster), *ids])
            except Refused as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]

    def explain(self, job: str) -> str:
        return self._files.explain(_id(job))

    @contextlib.contextmanager
    def emptying(self) -> Iterator[None]:
        """In the end, wait a little for the run's jobs to leave the queue."""
        try:
            yield
        finally:
            self._files.remove_keys()  # now, since a second Ctrl-C may cut the wait short
            with contextlib.suppress(Refused):
                for pause in _LEAVING_PAUSES if self._clusters else ():
                    time.sleep(pause)
                    self._cancel_strays(rows := self._rows())
                    if all(rows[job].state == _ELSEWHERE for job in self._submitted & {*rows}):
                        break

    def _checks_accounts(self, job: str) -> bool:
        """Without accounting, SLURM 23.11 calls every account invalid, and backfills the job."""
        if (cluster := _cluster(job)) not in self._enforcing:
            with contextlib.suppress(Refused):
                config = call(["scontrol", *_on(cluster), "show", "config"])
                self._enforcing[cluster] = bool(_ENFORCED.search(config))
        return self._enforcing.get(cluster, False)

    def _adopt(self, job: str) -> None:
        self._submitted.add(job)
        self._clusters.add(_cluster(job))
        self._files.own_log(_id(job))

    def _cancel_strays(self, rows: Mapping[str, _Row]) -> None:
        """Jobs that SLURM took although sbatch did not say so. Others were sent in their place."""
        known = {rows[job].script for job in self._submitted & {*rows}}
        strays = [x for x, row in rows.items() if self._mark in row.script]
        strays = [job for job in strays if rows[job].script not in known]
        self.cancel(strays)
        for job in strays:
            self._adopt(job)

    def _rows(self, *options: str) -> dict[str, _Row]:
        listing = ["--noheader", "--all", f"--user={os.getuid()}", "--format=%i|%T|%L|%l|%P|%r|%o"]
        rows: dict[str, _Row] = {}
        for cluster in sorted(self._clusters):
            for line in call(["squeue", *listing, *options, *_on(cluster)]).splitlines():
                number, *fields = line.strip().split("|", len(_Row._fields))
                job = f"{number};{cluster}" if cluster else number
                is_news = job not in rows or rows[job].state == _ELSEWHERE
                if len(fields) == len(_Row._fields) and is_news:
                    rows[job] = _Row(*fields)
        return rows


def _id(job: str) -> str:
    return job.partition(";")[0]


def _cluster(job: str) -> str:
    return job.partition(";")[2]


def _on(cluster: str) -> Iterable[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _status(row: _Row) -> Status:
    state, reason = row.state, row.reason
    # With several partitions the reason is that of one, and another may yet take the job.
    is_confined = "," not in row.partitions and _BARRED_FROM_PARTITION.fullmatch(reason)
    if state == "PENDING" and (is_confined or _BARRED.fullmatch(reason)):
        return Status(Phase.BARRED, reason)
    if state in _WAITING:
        return Status(Phase.QUEUED, state.lower() if reason == "None" else reason)
    if state == _ELSEWHERE:
        return Status(Phase.RUNNING)
    if state in _SET_ASIDE:
        return Status(Phase.SPENT, state)
    if state != "RUNNING":
        return Status(Phase.ENDED, state if reason == "None" else f"{state}, {reason}")
    if seconds_to_retire(row.left, row.limit) <= 0:
        return Status(Phase.SPENT, "out of wall time")
    return Status(Phase.RUNNING)
