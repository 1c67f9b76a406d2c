"""The Dask worker that this package starts, in the driver's process or any other."""

from typing import Any

import dask.config
import distributed
from distributed.comm.addressing import get_address_host, unparse_host_port

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
"""Each task has one core, and a threaded BLAS would round differently from machine to machine."""


class Worker(distributed.Worker):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        """It holds no data to spill, so one that paused for memory would never start again."""
        with dask.config.set({"distributed.worker.profile.enabled": False}):  # it takes the GIL
            super().__init__(*arguments, **{**options, "memory_limit": 0, "dashboard": False})

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        """Dask's own would serve pages on every interface. This serves none, on the worker's."""
        address = f"{unparse_host_port(get_address_host(self.address))}:0"
        super().start_http_server([], address)  # type: ignore[no-untyped-call]

    async def close(self, *arguments: Any, **options: Any) -> Any:
        """The result of a task that is still running could go nowhere, so it is not awaited."""
        return await super().close(*arguments, **{**options, "executor_wait": False})


ARGUMENTS = ("--worker-class", f"{__name__}.Worker")
