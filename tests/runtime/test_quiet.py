"""A run's own cluster prints nothing, even as it closes."""

import logging

from mlmc_dist.runtime.clusters import local


def test_a_stream_that_closes_late_is_reported_only_for_another_cluster():
    with local.start(1, 1, {}) as cluster:
        address = cluster.scheduler.address

    def is_reported(address):
        comm = f"<TCP (closed)  local={address} remote=tcp://127.0.0.1:1>"
        record = logging.makeLogRecord({"msg": "Batched Comm Closed %s", "args": (comm,)})
        return bool(logging.getLogger("distributed.batched").filter(record))

    assert not is_reported(address)
    assert is_reported("tcp://127.0.0.1:2")
