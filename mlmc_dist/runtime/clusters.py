"""Where tasks run: a client that the caller has, a scheduler's address, or an embedded cluster."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import dask.config
from dask.system import cpu_count
from distributed import Client, LocalCluster, default_client

from mlmc_dist.core.errors import ClusterError, JobError
from mlmc_dist.core.readers import count, show

_LOOPBACK = "127.0.0.1"
_QUIET_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",  # compiling holds the GIL, which is no cause for alarm
    "distributed.admin.system-monitor.interval": "5s",
}


class Capacity(NamedTuple):
    slots: int
    """Worker threads that can take tasks now."""
    note: str = ""
    """What the run is waiting for, if anything."""


class Cluster(Protocol):
    @property
    def client(self) -> Client: ...

    def tend(self) -> Capacity:
        """Called about once a second. Raises a ClusterError if the work can never be done."""


@dataclass(frozen=True)
class Attached:
    """A cluster whose workers come and go by another's hand."""

    client: Client

    def tend(self) -> Capacity:
        try:
            slots = sum(self.client.nthreads().values())
        except Exception as error:
            raise ClusterError(f"The Dask scheduler was lost: {error}") from error
        return Capacity(slots, "" if slots else "waiting for a worker to join the scheduler")


@dataclass(frozen=True)
class Placement:
    """Where the user asked for a run to go. It is checked before anything starts."""

    client: Client | None = None
    cluster: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.client is not None and self.cluster is not None:
            raise JobError(f"cluster is {show(self.cluster)}, and a client is given too. Keep one.")
        if self.cluster is not None and ":" not in self.cluster:
            remedy = "Give a scheduler's address, such as tcp://127.0.0.1:8786."
            raise JobError(f"cluster is {show(self.cluster)}, which is no address. {remedy}")
        try:
            count(1, 2**16)(1 if self.workers is None else self.workers)
        except ValueError as error:
            remedy = "Give the number of cores to use."
            raise JobError(f"workers is {show(self.workers)}, {error}. {remedy}") from None

    @contextlib.contextmanager
    def start(self) -> Iterator[Cluster]:
        if self.cluster is not None:
            with _connect(self.cluster) as client:
                yield Attached(client)
        elif current := self.client or (_current_client() if self.workers is None else None):
            yield Attached(current)
        else:
            with _embedded(self.workers or cpu_count()) as client:
                yield Attached(client)


def _current_client() -> Client | None:
    try:
        client: Client = default_client()
    except ValueError:
        return None
    return client


def _connect(address: str) -> Client:
    try:
        return Client(address, set_as_default=False, timeout="10s")
    except (OSError, ValueError) as error:
        raise ClusterError(f"No Dask scheduler answers at {address}: {error}") from error


@contextlib.contextmanager
def _embedded(cores: int) -> Iterator[Client]:
    """Threads of this process: kernels run without the GIL, and a script needs no main guard.

    Every address is given because Dask's HTTP servers would otherwise listen on all interfaces.
    """
    with (
        dask.config.set(_QUIET_WORKERS),
        LocalCluster(
            n_workers=1,
            threads_per_worker=cores,
            processes=False,
            protocol="tcp://",
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
