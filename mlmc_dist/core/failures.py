"""The count of a solver's dropped samples, as a reduction that its every batch has."""

import json
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.reductions import SufficientStats, register

FAILURES = "failed evaluations"
"""The name of `Failures` among a batch's outputs."""


class Failures(NamedTuple):
    samples: int = 0
    """Those that succeeded. Each that was dropped has another in its place."""
    dropped: int = 0
    """The inputs on which a side failed, or both did."""
    first: str = ""
    """What went wrong with the first that was dropped."""
    outputs: str = ""
    """What those that succeeded returned, in words. It must be the same for all of them."""

    @property
    def codec(self) -> str:
        return FailuresCodec.name

    def merge(self, other: "Failures") -> "Failures":
        if self.samples and other.samples:
            check_outputs(self.outputs, other.outputs)
        return Failures(
            self.samples + other.samples,
            self.dropped + other.dropped,
            self.first or other.first,
            self.outputs or other.outputs,
        )

    def is_finite(self) -> bool:
        return True


def check_outputs(one: str, other: str) -> None:
    if one != other:
        raise SamplingError(
            f"The solver returned {one} in one evaluation, and {other} in another. Return the "
            "same outputs every time and on every level, such as the solution at fixed points."
        )


def failures_of(stats: SufficientStats) -> Failures:
    found = stats.get(FAILURES)
    return found if isinstance(found, Failures) else Failures()


@register
class FailuresCodec:
    name: ClassVar[str] = "failures"
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {"failures": ("failures_byte",)}

    def encode(self, rows: Sequence[Failures]) -> Arrays:
        return {"failures": np.frombuffer(json.dumps(rows).encode(), np.uint8)}

    def decode(self, arrays: Arrays) -> list[Failures]:
        return [Failures(*row) for row in json.loads(arrays["failures"].tobytes())]
