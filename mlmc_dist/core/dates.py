"""Times as people give them: in years, as durations, or as dates that count from `as_of`."""

import datetime
import re
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.readers import Ambiguous, is_duration, is_list, listed, number, show

MOST_DATES = 2**14
MOST_YEARS = 200

_DAYS_A_YEAR = 365
_ISO = "Write it as year-month-day, such as 2027-04-03."
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[T ]00(?::00){0,2}(?:\.0+)?)?")
_EXPONENT = re.compile(r"\s*\d+\.\d*[eE]-\d+\s*%?\s*")  # 7.5E-01 has a date's three parts
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{2,4}")

_SERIAL = re.compile(r"\s*([2-9]\d{4})(\.\d*)?\s*")
_SERIAL_ZERO = datetime.date(1899, 12, 30)
_read_years = number(0, MOST_YEARS)


class Past(Ambiguous):
    """A date before `as_of`."""


def is_date(value: Any) -> bool:
    """Whether it is meant as a date, valid or not."""
    if isinstance(value, str):
        has_parts = re.match(r"\s*\d+([-/.]\w+[-/.]|\s+[A-Za-z]{3,}\s+)\d", value)
        return bool(has_parts) and not _EXPONENT.fullmatch(value)
    return isinstance(value, datetime.date | np.datetime64)


def read_date(value: Any) -> datetime.date:
    _refuse_serial(value)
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
    if is_date(value):
        return read_date(value)
    _refuse_serial(value)
    return _read_years(_duration_in_years(value) if is_duration(value) else value)


def _duration_in_years(duration: Any) -> float:
    """A day is 1/365 of a year, as between dates, and NumPy's month is a twelfth."""
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds() / (_DAYS_A_YEAR * 86_400)
    unit, _ = np.datetime_data(duration.dtype)
    if unit == "generic":
        raise Ambiguous('which has no unit. Give one, as in np.timedelta64(30, "D").')
    if unit in ("Y", "M"):
        return float(duration / np.timedelta64(1, "Y"))
    if unit in ("ps", "fs", "as"):  # 64 bits of these cannot hold a year
        duration = duration.astype("timedelta64[ns]")
    return float(duration / np.timedelta64(_DAYS_A_YEAR, "D"))


def _refuse_serial(value: Any) -> None:
    """A spreadsheet keeps a date as a count of days, but not every one counts from the same day."""
    if found := _SERIAL.fullmatch(show(value).strip('"')):
        day = _SERIAL_ZERO + datetime.timedelta(int(found[1]))
        raise Ambiguous(
            f"which looks like a spreadsheet's date, {day}. Write it as year-month-day, or format "
            "its column as dates."
        )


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
        if is_list(value) or is_date(value):
            return Times.read(value)
        _refuse_serial(value)
        return count(value)

    return PlainValidator(read)
