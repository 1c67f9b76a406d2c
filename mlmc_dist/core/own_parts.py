"""Users' own classes of contracts, models and methods: their kinds, and their code."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import fold

_REGISTER: dict[tuple[str, str], Any] = {}
"""By a job's table and a kind: ours, or else the user's class that was defined last."""


def is_built_in(part: type) -> bool:
    return part.__module__.partition(".")[0] == "mlmc_dist"


@functools.lru_cache(256)
def is_own(part: Any) -> bool:
    """Whether none of our classes does what this one does, so that its kind alone is too little."""
    ours = next(one for one in part.__mro__ if is_built_in(one))
    added = (name for one in part.__mro__[: part.__mro__.index(ours)] for name in vars(one))
    changed = (name for name in added if not name.startswith(("__", "model_", "_abc")))
    same_keys = part.model_fields.keys() == ours.model_fields.keys()
    same_kind = kind_of(part) == kind_of(ours)
    return not (same_keys and same_kind) or any(hasattr(ours, name) for name in changed)


def kind_of(part: Any) -> str:
    """As a job's `kind` is read, in which case and separators do not count. A base has none."""
    kind = getattr(part.model_fields.get("kind"), "default", None)
    return re.sub(r"[\s_-]+", "-", fold(kind)) if isinstance(kind, str) else ""


def register(part: Any) -> None:
    """A class replaces an earlier one of the user's, as when a notebook's cell is run again."""
    key = part.section, kind_of(part)
    taken = _REGISTER.get(key)
    if taken is None or is_built_in(part) or not is_built_in(taken):
        _REGISTER[key] = part
    elif not issubclass(part, taken):
        raise JobError(
            f'{part.__name__}.kind is "{key[1]}", which is that of md.{taken.__name__}. '
            f"Give your {part.section} a kind of its own."
        )


def own_kinds(section: str) -> dict[str, Any]:
    own = (pair for pair in _REGISTER.copy().items() if not is_built_in(pair[1]))
    return {kind: part for (table, kind), part in own if table == section}


@dataclass(frozen=True)
class Code:
    """A method of a user's class, as one of a job's functions: `code(part, *arguments)`.

    So it gets the checks and the replay that a function gets. Its digest is of the whole class.
    """

    owner: type
    method: str

    @property
    def __name__(self) -> str:
        return f"{self.owner.__name__}.{self.method}".rstrip(".")

    def __call__(self, part: Any, *arguments: Any) -> Any:
        return getattr(part, self.method)(*arguments)


@functools.cache
def code_of(part: Any) -> Sequence[Code]:
    """The same objects at each call, since functions are told apart by identity.

    A class that is not called while sampling still has one, which stands for it.
    """
    return [Code(part, method) for method in getattr(part, "sampled_methods", [""])]
