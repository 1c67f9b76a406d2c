"""A check that workers run the same users' functions as the driver.

A function in a module travels by name, and each worker imports that module afresh. One that was
edited after the driver had imported it would otherwise mix two payoffs into one price.
"""

import functools
import importlib
import sys
import threading
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import describe
from mlmc_dist.core.own_parts import Code

_PROCESS = uuid.uuid4().hex
_CHECKING = threading.Lock()


@dataclass(frozen=True)
class SameCode:
    driver: str
    digests: frozenset[tuple[str, str, str]]
    """Each function's module, name and digest."""

    @classmethod
    def of(cls, functions: Iterable[Callable[..., Any]]) -> Self:
        digests = set()
        for function in (one.owner if isinstance(one, Code) else one for one in functions):
            module, name = (getattr(function, x, None) for x in ("__module__", "__name__"))
            found = module and name and getattr(sys.modules.get(module), name, None)
            if found is function and module != "__main__":
                digests.add((str(module), str(name), describe(function).digest))
        return cls(_PROCESS, frozenset(digests))

    def __call__(self) -> None:
        if self.driver != _PROCESS:
            with _CHECKING:
                _check(self.digests)


@functools.cache
def _check(digests: frozenset[tuple[str, str, str]]) -> None:
    """Once, before the functions have run here and perhaps changed the values that they use."""
    for module, name, digest in digests:
        try:
            function = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            continue  # it came by value, or loading the job would have failed
        if describe(function).digest != digest:
            raise SamplingError(
                f"Your function {module}.{name}, or a value that it uses, is not the same on a "
                "worker as here. If its file was edited, start Python and any workers again."
            )
