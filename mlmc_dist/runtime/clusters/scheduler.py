"""A Dask scheduler in the driver's process, with a dashboard that costs a short run nothing."""

import asyncio
import contextlib
import importlib.util
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from distributed import Client, Scheduler, SpecCluster
from distributed.utils import format_dashboard_link

from mlmc_dist.core.errors import ClusterError
from mlmc_dist.runtime.clusters.base import Attached, Capacity, event_loop
from mlmc_dist.runtime.clusters.fleet import Fleet
from mlmc_dist.runtime.process_wide import SILENCE, configured

LOOPBACK = "127.0.0.1"

_SETTINGS = {
    "distributed": {
        "scheduler": {"http": {"routes": ["distributed.http.statics"]}},
        "worker": {"profile": {"enabled": False}},
        "diagnostics": {"computations": {"nframes": 0}},
        "admin": {
            "tick": {"interval": "500ms", "limit": "1h"},  # compiling holds the GIL
            "system-monitor": {"interval": "5s"},
        },
    }
}


class Hosted:
    """A cluster that lives and ends with the run."""

    def __init__(self, client: Client, scheduler: Scheduler, dashboard_after: float) -> None:
        self.client = client
        self.scheduler = scheduler
        self.fleet: Fleet | None = None
        self._dashboard_due = time.monotonic() + dashboard_after
        self._link = ""

    def tend(self) -> Capacity:
        capacity = Attached(self.client).tend()
        if self.fleet is None and not capacity.threads:
            raise ClusterError("The worker in this process has stopped.")
        if time.monotonic() >= self._dashboard_due:
            self._dashboard_due, self._link = math.inf, self._open_dashboard()
        return capacity._replace(
            note=self.fleet.check() if self.fleet else "", dashboard=self._link
        )

    def _open_dashboard(self) -> str:
        if not importlib.util.find_spec("bokeh"):
            return ""
        server: Any = self.scheduler.http_server

        async def serve(pages: Any) -> None:
            pages.connect(self.scheduler.http_application, server, self.scheduler, prefix="")

        try:
            pages = importlib.import_module("distributed.dashboard.scheduler")
            asyncio.run_coroutine_threadsafe(serve(pages), event_loop(self.client)).result()
            return str(format_dashboard_link(server.address, server.port))
        except Exception as error:  # no reason to lose the run
            return f"not available ({type(error).__name__}: {error})"


@contextlib.contextmanager
def host(
    options: Mapping[str, Any],
    settings: Sequence[Mapping[str, Any]],
    dashboard_after: float,
    workers: Mapping[str, Any] | None = None,
) -> Iterator[Hosted]:
    """`options` are the scheduler's. They name every address, or Dask would listen on them all."""
    security = options.get("security")
    scheduler = {"cls": Scheduler, "options": {"port": 0, **options, "dashboard": False}}
    # Dask's own `silence_logs` ends before the event loop does, while streams to workers that have
    # left are still sending, and log a traceback each.
    with SILENCE, configured(_SETTINGS, *settings):
        try:
            cluster: Any = SpecCluster(dict(workers or {}), scheduler, security=security)
        except (OSError, RuntimeError) as error:
            raise ClusterError(
                f"The scheduler cannot start on {options['host']}: {error.__cause__ or error}"
            ) from error
        with cluster, Client(cluster, set_as_default=False, security=security) as client:
            _hasten(client, cluster)
            # Coroutines that Dask's shutdown cuts short have nothing to tell the user.
            event_loop(client).set_exception_handler(lambda loop, context: None)
            yield Hosted(client, cluster.scheduler, dashboard_after)


def _hasten(client: Client, cluster: Any) -> None:
    """Dask holds messages for up to 10 ms to send them together, four times in every round."""
    scheduler = cluster.scheduler
    streams: list[Any] = [client.scheduler_comm, *scheduler.client_comms.values()]
    streams += [*scheduler.stream_comms.values()]
    streams += [worker.batched_stream for worker in cluster.workers.values()]
    for stream in streams:
        stream.interval = 0
