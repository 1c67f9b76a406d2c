"""What a user's contracts, models and methods share: keys that any job file and store can hold."""

import datetime
import json
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from pydantic import ConfigDict, PlainValidator

from mlmc_dist.core import dates
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.own_parts import kind_of
from mlmc_dist.core.readers import Reader, is_list, show
from mlmc_dist.core.settings import Settings
from mlmc_dist.finance.part import Part
from mlmc_dist.job.tables import storable

Time = dates.Time
"""A key that holds years from now, or a date. Your methods always find years in it."""
Times = Annotated[tuple[float, ...], PlainValidator(dates.Times.read)]
"""Likewise for a rising list of them."""


class Own(Settings):
    model_config = ConfigDict(allow_inf_nan=False)
    reserved: ClassVar[tuple[str, ...]] = ()
    """Keys that mean something else where the part is used."""

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        for key in cls.model_fields:
            if key != key.lower():
                remedy = f"Call it {key.lower()}."
                raise JobError(f"{cls.__name__}.{key} has capitals, which no job keeps. {remedy}")
            if key in cls.reserved:
                raise JobError(f"{cls.__name__}.{key} is a key of a book's trades. Rename it.")
        super().__pydantic_init_subclass__(**keywords)

    def __init__(self, /, **values: Any) -> None:
        cls = type(self)
        if not kind_of(cls):
            remedy = f'Add the line kind: str = "{cls.__name__.lower()}" to its class.'
            raise JobError(f"{cls.__name__} has no kind. {remedy}")
        super().__init__(**values)
        if getattr(self, "kind", None) != cls.model_fields["kind"].default:
            raise self.refusal("kind", f"which is not that of {cls.__name__}. Leave it out.")
        for key, value in self.table().items():
            if not (isinstance(value, str | int | float) or _survives_a_store(storable(value))):
                remedy = "Use numbers, text, dates, and lists or tables of them."
                raise self.refusal(key, f"which a store cannot hold. {remedy}")


class OwnPart(Own, Part):
    """A job never samples it. `in_years` gives the part of ours that calls it, and that one is
    sampled. So its keys and methods may have any names, whatever ours use."""

    def breaks(self) -> Sequence[float]:
        """The times at which its functions change abruptly. Every grid holds them."""
        return ()

    def declare(self) -> Any:
        """What is true of it, as a preset. Without one it is slow and safe."""
        return None

    def declared(self, preset: type, names: str) -> Any:
        """A subclass that overrides a method has lost its parent's traits."""
        traits = self.declare() if self.is_declared() else None
        if not isinstance(traits, preset | None):
            name = type(self).__name__
            raise JobError(f"{name}.declare() returned {show(traits)}. Return {names}, or None.")
        return traits

    def times_of(
        self, method: str, as_of: datetime.date | None, last: float = dates.MOST_YEARS
    ) -> dates.Times | None:
        """What one of its methods returns, checked. None stays None, and so do no breaks."""
        given = getattr(self, method)()
        if given is None or (method == "breaks" and is_list(given) and not len(given)):
            return None
        try:
            return dates.Times.read(given).in_years(as_of, last)
        except ValueError as error:
            found = f"{type(self).__name__}.{method}() returned {show(given)}"
            raise JobError(f"{found}, {str(error).rstrip('.')}.") from None


def argument(name: str, value: Any, read: Reader[float]) -> float:
    """Of a preset."""
    try:
        return read(value)
    except ValueError as error:
        raise JobError(f"The declared {name} is {show(value)}, {str(error).rstrip('.')}.") from None


def _survives_a_store(value: Any) -> bool:
    try:
        return bool(json.loads(json.dumps(value, allow_nan=False)) == value)
    except (TypeError, ValueError):
        return False
