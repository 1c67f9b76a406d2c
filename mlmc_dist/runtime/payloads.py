"""What many pieces share, such as a sampler: pickled once, and if large sent once to a worker."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.pickling import dumps
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.tasks import load

_LARGE = 2**15  # bytes. A grid has thousands of small samplers, which a worker need not keep.


class Payload(NamedTuple):
    """It takes the place of a piece's `shared`."""

    label: int
    content: bytes | None
    """None if the worker has kept it."""

    @property
    def is_large(self) -> bool:
        return self.content is None or len(self.content) >= _LARGE


class Packer:
    def __init__(self) -> None:
        self._payloads: dict[int, tuple[Any, Payload]] = {}

    def pack(self, work: Work, kept: set[int]) -> Work:
        """`kept` has the labels of the payloads that the worker is known to have."""
        if (label := id(work.shared)) in kept:
            return work._replace(shared=Payload(label, None))
        if label not in self._payloads:  # with the object, so that no other takes its id
            self._payloads[label] = work.shared, Payload(label, pickled(work.shared))
        return work._replace(shared=self._payloads[label][1])


def unpack(pieces: Mapping[int, Work], kept: dict[int, Any]) -> dict[int, Work] | None:
    """On the worker, which adds the large ones to `kept`. None if it lacks one."""
    small: dict[int, Any] = {}
    unpacked = {}
    for number, work in pieces.items():
        label, content = payload = work.shared
        shelf = kept if payload.is_large else small
        if label not in shelf:
            if content is None:
                return None
            shelf[label] = load(content)
        unpacked[number] = work._replace(shared=shelf[label])
    return unpacked


def pickled(value: Any) -> bytes:
    try:
        return dumps(value)
    except Exception as error:
        raise JobError(
            f"The job cannot be sent to workers ({error}). "
            "Keep open files, locks and connections out of your functions' reach."
        ) from error
