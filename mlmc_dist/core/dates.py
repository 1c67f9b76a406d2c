"""Times as people give them: in years, or as dates that count from a job's `as_of`."""

import datetime
import re
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.readers import Ambiguous, is_list, listed, number, show

MOST_DATES = 2**14
MOST_YEARS = 200

_DAYS_A_YEAR = 365
_ISO = "Write it as year-month-day, such as 2027-04-03."
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[T ]00:00(?::00(?:\.0+)?)?)?")
_EXPONENT = re.compile(r"\s*\d+\.\d*[eE]-\d+\s*%?\s*")  # 7.5E-01 has a date's three parts
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{2,4}")


class Past(Ambiguous):
    """A date before `as_of`."""


def is_date(value: Any) -> bool:
    """Whether it is meant as a date, valid or not."""
    if isinstance(value, str):
        has_parts = re.match(r"\s*\d+([-/.]\w+[-/.]|\s+[A-Za-z]{3,}\s+)\d", value)
        return bool(has_parts) and not _EXPONENT.fullmatch(value)
    return isinstance(value, datetime.date | np.datetime64)


def read_date(value: Any) -> datetime.date:
    if isinstance(value, datetime.datetime):
        value = value.replace(tzinfo=None)
    text = str(value).strip() if is_date(value) else ""
    if _YEAR_LAST.fullmatch(text):
        raise Ambiguous(f"which is of an ambiguous form: day first, or month? {_ISO}")
    if not (found := _YEAR_FIRST.fullmatch(text)):
        has_hours = ":" in text and _YEAR_FIRST.match(text)
        raise Ambiguous(f"but must be a date{' with no time of day' if has_hours else ''}. {_ISO}")
    try:
        return datetime.date(int(found[1]), int(found[3]), int(found[4]))
    except ValueError:
        raise Ambiguous(f"which is no day of the calendar. {_ISO}") from None


def read_time(value: Any) -> float | datetime.date:
    return read_date(value) if is_date(value) else number(0, MOST_YEARS)(value)


Time = Annotated[float, PlainValidator(read_time)]
"""It may hold a date until `in_years`. Nothing computes with it before that."""


def years(time: float | datetime.date, as_of: datetime.date | None) -> float:
    if not isinstance(time, datetime.date):
        return time
    if as_of is None:
        raise Ambiguous(
            "which is a date, but the job has no as_of to count from. Give as_of at the top of the "
            "job, or give years."
        )
    if time < as_of:
        raise Past(f"which is before as_of, {as_of}. Give that day or a later one.")
    if (span := (time - as_of).days / _DAYS_A_YEAR) > MOST_YEARS:
        raise ValueError(f"which is over {MOST_YEARS} years after as_of. Give an earlier date.")
    return span


class Times(tuple[float, ...]):
    """A list of times in rising order. Like a `Time`, it may hold dates until `in_years`."""

    @classmethod
    def read(cls, value: Any, most: int = MOST_DATES) -> Self:
        read: Callable[[Any], Any] = read_time
        times = cls(listed(read, most)(value if is_list(value) else [value]))
        if len(set(map(type, times))) == 1:
            times._check_order(times)
        return times

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> "Times":
        """`last` is the maturity, where times after it are a mistake."""

        def convert(time: float) -> float:
            if (span := years(time, as_of)) > last * (1 + 1e-12):
                raise ValueError("which is after contract.maturity. Remove it, or move that.")
            return min(span, last)

        self._check_order(converted := Times(listed(convert, MOST_DATES)(self)))
        return converted

    def _check_order(self, times: "Times") -> None:
        for k in range(1, len(times)):
            if times[k] <= times[k - 1]:
                fault = "repeats" if times[k] == times[k - 1] else "comes before"
                raise Ambiguous(
                    f"where entry {k + 1}, {show(self[k])}, {fault} entry {k}, "
                    f"{show(self[k - 1])}. Give each time once, in rising order."
                )


Breaks = Annotated[
    Annotated[tuple[float, ...], PlainValidator(Times.read)] | None,
    Field(description="the times at which your function jumps, such as [0.9]"),
]


def count_or_times(count: Callable[[Any], Any]) -> PlainValidator:
    """A list of times, one date, or whatever `count` reads."""

    def read(value: Any) -> Any:
        listing = is_list(value) or is_date(value)
        return Times.read(value) if listing else count(value)

    return PlainValidator(read)
