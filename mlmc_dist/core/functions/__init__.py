"""Users' functions in a job. A store keeps a digest of each, and never the code."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.functions.digest import digest
from mlmc_dist.core.functions.named import import_function
from mlmc_dist.core.origin import is_stored
from mlmc_dist.core.readers import show


class Outside(abc.ABC):
    """What a job calls like a function, but whose code is not here, such as a command."""

    @abc.abstractmethod
    def record(self) -> "Absent":
        """What a store keeps of it."""


@dataclasses.dataclass(frozen=True)
class Absent(Outside):
    """Stands in for a function, a command or a server in a job that was read back from a store."""

    function: str
    digest: str

    def __call__(self, *arguments: Any) -> Any:
        raise self.refusal()

    def __str__(self) -> str:
        return self.function

    def record(self) -> "Absent":
        return self

    def refusal(self) -> "NeedsCode":
        return NeedsCode(
            f"The job calls {show(self.function)}, and a store holds no code and runs none. "
            "Resume from Python with the same job: md.run(job, store=...)."
        )


class NeedsCode(JobError):
    """A stored job cannot go on without the functions that it was run with."""


def read_absent(value: Any) -> Absent | None:
    """A store's record of a function. Whatever else a store has in its place is made as inert."""
    if isinstance(value, Mapping) and set(value) == {"function", "digest"}:
        return Absent(str(value["function"]), str(value["digest"]))
    if is_stored() and not callable(value):
        return Absent(ascii(value), "")
    return value if isinstance(value, Absent) else None


def read_function(value: Any) -> Callable[..., Any]:
    if absent := read_absent(value):
        return absent
    if isinstance(value, str):
        return import_function(value)
    if not callable(value):
        raise ValueError('but must be a Python function, or its name as "file.py:name"')
    function: Callable[..., Any] = value
    return function


def name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, Outside):
        return function.record().function
    return getattr(function, "__name__", type(function).__name__)


def describe(function: Callable[..., Any]) -> Absent:
    """The function's name, and a digest that changes with its code and the values that it uses."""
    if isinstance(function, Outside):
        return function.record()
    return Absent(name_of(function), digest(function))
