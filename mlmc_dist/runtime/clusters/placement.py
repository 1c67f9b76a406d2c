"""Where the user asked for a run to go. It is checked before anything starts."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.config
from dask.system import cpu_count
from distributed import Client, default_client

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import count, show
from mlmc_dist.runtime.clusters import allocation, local, slurm
from mlmc_dist.runtime.clusters.allocation import Allocation
from mlmc_dist.runtime.clusters.base import Attached, Cluster, connect
from mlmc_dist.runtime.clusters.cluster_file import read_cluster_file
from mlmc_dist.runtime.clusters.deferred import Deferred
from mlmc_dist.runtime.clusters.sections import Local, Slurm, read_address

ClusterSource = str | os.PathLike[str]
_Target = Local | Slurm | Allocation | str

# A worker whose function holds the GIL sends none. TCP still notices a node that has gone.
_NO_HEARTBEAT = {"distributed": {"scheduler": {"worker-ttl": "30 days"}}}


class Placement:
    def __init__(
        self,
        client: Client | None = None,
        cluster: ClusterSource | None = None,
        workers: int | None = None,
    ) -> None:
        if client is not None and cluster is not None:
            raise JobError(f"cluster is {show(cluster)}, and a client is given too. Keep one.")
        if client is not None and (not isinstance(client, Client) or client.asynchronous):
            raise JobError(f"client is {show(client)}, but must be a synchronous Dask Client.")
        try:
            self._cores = None if workers is None else count(1, 2**16)(workers)
        except ValueError as error:
            remedy = "Give the number of cores to use."
            raise JobError(f"workers is {show(workers)}, {error}. {remedy}") from None
        self._client = client or (_current() if cluster is None and workers is None else None)
        self._source = cluster
        self._target, self._settings = _read(cluster)

    def check_machine(self) -> None:
        """Raise a JobError unless the cluster can be started from here."""
        try:
            match self._target:
                case Slurm() as queue:
                    slurm.check_machine(queue)
                case Allocation() as nodes:
                    nodes.check_machine()
        except JobError as error:
            raise JobError(f"{self._source}: {error}") from None

    def cautions(self) -> list[str]:
        """What the user should know before the run starts."""
        match self._target:
            case Slurm() as queue:
                return slurm.cautions(queue, self._settings)
            case Allocation() as nodes:
                return nodes.cautions()
            case Local() if self._client is None:
                return allocation.idle_nodes()
        return []

    def submission(self) -> tuple[int, str] | None:
        """How many jobs would go to a queue, and their script."""
        if not isinstance(queue := self._target, Slurm):
            return None
        return slurm.job_count(queue, self._cores), slurm.example_script(queue, self._settings)

    def start(
        self, *, interpreted: bool = False, expensive: bool = False
    ) -> contextlib.AbstractContextManager[Cluster]:
        """`interpreted` tasks call users' functions, and `expensive` ones may take hours."""
        if self._client is not None:
            return contextlib.nullcontext(Attached(self._client, may_grow=True))
        holds_gil = interpreted and expensive
        settings = dask.config.merge(_NO_HEARTBEAT if holds_gil else {}, self._settings)
        match self._target:
            case str() as address:
                return connect(address, self._settings)
            case Slurm() as queue:
                return slurm.start(queue, slurm.job_count(queue, self._cores), settings)
            case Allocation() as nodes:
                return nodes.start(self._cores, interpreted, settings)
            case machine:
                cores = self._cores or machine.cores or cpu_count()
                usual = (
                    1 if expensive and not interpreted else local.process_count(cores, interpreted)
                )
                if self._source is None and not holds_gil:
                    return contextlib.closing(Deferred(cores, usual))
                own = None if holds_gil else "driver"
                return local.start(cores, machine.processes or usual, self._settings, own)


def _current() -> Client | None:
    try:
        client: Client = default_client()
    except ValueError:
        return None
    return None if client.asynchronous else client


def _read(source: ClusterSource | None) -> tuple[_Target, Mapping[str, Any]]:
    if source is None:
        return Local(), {}
    if not isinstance(source, str | os.PathLike):
        remedy = "Give a cluster file or a scheduler's address, or pass a Client as client."
        raise JobError(f"cluster is {show(source)}, which is no path. {remedy}")
    name = os.fspath(source)
    if name.strip().lower() == allocation.NAME and not os.path.isfile(name):
        return Allocation.configured(), {}
    if os.path.exists(path := os.path.expanduser(name)):
        try:
            return read_cluster_file(Path(path))
        except JobError as error:
            raise JobError(f"{name}: {error}") from None
    if ":" not in name:
        raise JobError(
            f"cluster is {show(name)}, which is no file and no address. Give allocation, a "
            "scheduler's address such as tcp://127.0.0.1:8786, or a file: `mlmc-dist clusters` "
            "lists some."
        )
    try:
        return read_address(name), {}
    except ValueError as error:
        raise JobError(f"cluster is {show(name)}, {error}") from None
