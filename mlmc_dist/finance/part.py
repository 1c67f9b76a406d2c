"""What models and contracts share: traits that are declared, and times that may be dates."""

import datetime
import functools
import inspect
from typing import Any, Self

from mlmc_dist.core.dates import MOST_YEARS, Times, years
from mlmc_dist.core.settings import Settings


class Part(Settings):
    """A part says what is true of it in `declare`. Engines read that, and never its class."""

    @classmethod
    @functools.cache
    def is_declared(cls) -> bool:
        """Whether `declare` was written for this behaviour.

        A subclass that overrides a method has changed what the part does. Unless it declares anew,
        what was true of its parent is no longer taken on trust.
        """
        author = next(one for one in cls.__mro__ if "declare" in vars(one))
        return not any(
            hasattr(author, name) and not name.startswith(("__", "model_", "check"))
            for later in cls.__mro__[: cls.__mro__.index(author)]
            for name, member in vars(later).items()
            if inspect.isroutine(member) or inspect.isdatadescriptor(member)
        )

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> Self:
        """The part with years for its dates. Its lists of times may not go beyond `last`."""
        changes = {
            key: self.key_in_years(key, as_of, last)
            for key, value in self.table().items()
            if isinstance(value, datetime.date | Times)
        }
        return self.model_copy(update=changes) if changes else self

    def key_in_years(self, key: str, as_of: datetime.date | None, last: float = MOST_YEARS) -> Any:
        value = getattr(self, key)
        try:
            return value.in_years(as_of, last) if isinstance(value, Times) else years(value, as_of)
        except ValueError as error:
            raise self.refusal(key, str(error)) from None
