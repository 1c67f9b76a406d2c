"""What models and contracts share: traits that are declared, and times that may be dates."""

import datetime
import functools
import inspect
from typing import Any, ClassVar, Self

from mlmc_dist.core.dates import MOST_YEARS, Past, Times, years
from mlmc_dist.core.readers import listed
from mlmc_dist.core.settings import Settings
from mlmc_dist.finance.curves import Timed


class Part(Settings):
    """A part says what is true of it in `declare`. Engines read that, and never its class."""

    for_the_past: ClassVar[str] = ""
    """A sentence that says how to give what happened before `as_of`."""

    @classmethod
    @functools.lru_cache(256)
    def is_declared(cls) -> bool:
        """Whether `declare` was written for this behaviour.

        A subclass that overrides a method has changed what the part does. Unless it declares anew,
        what was true of its parent is no longer taken on trust.
        """
        author = next(one for one in cls.__mro__ if "declare" in vars(one))
        return not any(
            hasattr(author, name) and not name.startswith(("__", "model_", "check", "cautions"))
            for later in cls.__mro__[: cls.__mro__.index(author)]
            for name, member in vars(later).items()
            if inspect.isroutine(member) or inspect.isdatadescriptor(member)
        )

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> Self:
        """The part with years for its dates. Its lists of times may not go beyond `last`."""
        tables = self.tables()
        changes = {
            key: self.key_in_years(key, as_of, last)
            for key, value in self.table().items()
            if isinstance(value, datetime.date | Times) or key in tables
        }
        return self.model_copy(update=changes) if changes else self

    def tables(self) -> list[str]:
        """The keys that hold a curve or the like, for any asset."""
        return [
            key
            for key, value in vars(self).items()
            if any(isinstance(x, Timed) for x in (value if type(value) is tuple else [value]))
        ]

    def key_in_years(self, key: str, as_of: datetime.date | None, last: float = MOST_YEARS) -> Any:
        def convert(value: Any) -> Any:
            if isinstance(value, Times):
                return value.in_years(as_of, last)
            if isinstance(value, tuple):
                return listed(convert, len(value))(value)
            return value.in_years(as_of) if isinstance(value, Timed) else years(value, as_of)

        try:
            return convert(getattr(self, key))
        except ValueError as error:
            fixings = isinstance(error, Past) and key in ("monitoring", "dates")
            remedy = self.for_the_past if fixings else ""
            raise self.refusal(key, f"{error} {remedy}".strip()) from None
