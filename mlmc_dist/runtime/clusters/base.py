"""What the loop needs of a cluster, and the simplest one: a client that is already connected."""

import asyncio
import concurrent.futures
import contextlib
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dask.config
from distributed import Client

from mlmc_dist.core.errors import ClusterError
from mlmc_dist.runtime.process_wide import SILENCE, configured

_ANSWER_SECONDS = 60
_NOTICE_SECONDS = 0.5  # for a client to notice that its connection has broken
_CONNECT_TIMEOUT = "distributed.comm.timeouts.connect"


class OutOfTime(ClusterError):
    """The cluster is about to end, with nothing wrong."""


class Capacity(NamedTuple):
    threads: Mapping[str, int]
    """Of each worker, by its address."""
    note: str = ""
    """What the run is waiting for, if anything."""
    dashboard: str = ""
    may_grow: bool = False
    """Whether it may be adaptive, and add workers only for the tasks that it has been sent."""
    pool: concurrent.futures.Executor | None = None
    """Threads of this process, which take the tasks while there is no cluster."""
    paused_tasks: Collection[str] = ()
    """The keys of the tasks that paused workers hold, if another worker could take them."""

    @property
    def slots(self) -> int:
        return sum(self.threads.values())


class Cluster(Protocol):
    @property
    def client(self) -> Client: ...

    def tend(self) -> Capacity:
        """Called about once a second. Raises a ClusterError if the work can never be done."""


@dataclass(frozen=True)
class Attached:
    """A cluster whose workers come and go by another's hand."""

    client: Client
    may_grow: bool = False

    def tend(self, *, retries: bool = True) -> Capacity:
        if self.client.status == "connecting":
            return Capacity({}, "reconnecting to the scheduler")
        if self.client.status != "running":
            raise ClusterError("The Dask scheduler was lost, or its client was closed.")
        try:
            asking = asyncio.run_coroutine_threadsafe(self._threads(), event_loop(self.client))
            # A second at a time, so that a pause of this whole process counts as only one.
            if not any(concurrent.futures.wait([asking], 1).done for _ in range(_ANSWER_SECONDS)):
                raise RuntimeError(f"it gave no answer for {_ANSWER_SECONDS} s")
            threads, running, paused_tasks = asking.result()
        except Exception as error:
            if retries and isinstance(error, OSError):  # the client may yet reconnect
                time.sleep(_NOTICE_SECONDS)
                return self.tend(retries=False)
            raise ClusterError(f"The Dask scheduler was lost: {error}.") from error
        note = "" if threads else "waiting for a worker to join the scheduler"
        note = note or ("" if running else "every worker has paused for want of memory")
        may_grow = self.may_grow and self._may_adapt()
        return Capacity(threads, note, may_grow=may_grow, paused_tasks=paused_tasks)

    async def _threads(self) -> tuple[dict[str, int], dict[str, int], set[str]]:
        """Of all workers, and of those that have not paused or retired; and the others' tasks."""
        scheduler: Any = self.client.scheduler
        threads, running = await scheduler.ncores(), await scheduler.ncores_running()
        paused = threads.keys() - running.keys() if running else set()
        held = await scheduler.processing() if paused else {}
        return threads, running, {key for worker in paused for key in held.get(worker, ())}

    def _may_adapt(self) -> bool:
        """Only one of Dask's own cluster objects can be seen not to."""
        return getattr(self.client.cluster, "_adaptive", True) is not None


def event_loop(client: Client) -> asyncio.AbstractEventLoop:
    """Calls that are awaited here cannot block the driver, as a client's plain calls may."""
    loop: Any = client.loop
    running: asyncio.AbstractEventLoop = loop.asyncio_loop
    return running


@contextlib.contextmanager
def connect(address: str, settings: Mapping[str, Any]) -> Iterator[Cluster]:
    with configured(settings):
        # Dask's default of 30 s is long to wait for word of a mistyped address.
        timeout = "10s" if (given := dask.config.get(_CONNECT_TIMEOUT)) == "30s" else given
        try:
            client = Client(address, set_as_default=False, timeout=timeout)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            raise ClusterError(
                f"No Dask scheduler accepts this client at {address}: {error}{cause}. "
                "Check the address, and the certificates if it uses TLS."
            ) from error
        try:
            yield Attached(client, may_grow=True)
        finally:
            with SILENCE:  # one that is still reconnecting would log a traceback
                client.close()
