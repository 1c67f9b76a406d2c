"""Calls and puts that may be exercised before maturity."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.readers import count
from mlmc_dist.finance.contracts.base import MOST_DATES, OnUnderlying, Strike


class EarlyExercise(OnUnderlying):
    """Pays max(S − K, 0) or max(K − S, 0) when its holder chooses."""

    strike: Strike = Field(description="the strike, such as 100")

    def exercise_dates(self) -> int | None:
        """The number of equally spaced dates; None if it may be exercised at any time."""
        return None


class American(EarlyExercise):
    """May be exercised at any time, now included."""

    kind: Literal["american"] = "american"


class Bermudan(EarlyExercise):
    """May be exercised at T/dates, 2T/dates, …, T."""

    kind: Literal["bermudan"] = "bermudan"
    dates: Annotated[int, PlainValidator(count(1, MOST_DATES))] = Field(
        description="the number of equally spaced exercise dates, such as 12"
    )

    def exercise_dates(self) -> int:
        return self.dates
