"""Users' functions in a job. A store keeps a digest of each, and never the code."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from mlmc_dist.core.digest import digest
from mlmc_dist.core.errors import JobError


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands in for a function in a job that was read back from a store."""

    function: str
    digest: str

    def __call__(self, *arguments: Any) -> Any:
        raise self.refusal()

    def refusal(self) -> JobError:
        return JobError(
            f"The job uses your function {self.function}, and a store holds no code. "
            "Resume from Python with the same job: md.run(job, store=...)."
        )


def read_function(value: Any) -> Callable[..., Any]:
    if isinstance(value, Mapping) and set(value) == {"function", "digest"}:
        return Absent(str(value["function"]), str(value["digest"]))
    if not callable(value):
        raise ValueError("but must be a Python function")
    function: Callable[..., Any] = value
    return function


def name_of(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def describe(function: Callable[..., Any]) -> Absent:
    """The function's name, and a digest that changes with its code and the values that it uses."""
    return function if isinstance(function, Absent) else Absent(name_of(function), digest(function))
