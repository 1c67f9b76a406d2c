"""Readers turn what a person typed into a clean value, or say what is wrong with it.

A reader's ValueError continues the sentence "KEY is VALUE, …".
"""

import datetime
import difflib
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")
Reader = Callable[[Any], Value]


class Ambiguous(ValueError):
    """A complaint that holds its own remedy."""


def fold(name: str) -> str:
    """A key or a choice without its case and stray spaces."""
    return name.strip().lower()


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that leads from a wrong name to a right one."""
    known = list(known)
    # A loose match must start alike, or "var" would lead to "cva", and "call" to "autocall".
    alike = [one for one in known if fold(one[:1]) == fold(name[:1])]
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
    close = close or difflib.get_close_matches(name, alike, n=1)
    close = close or [one for one in known if len(name) > 2 and one.startswith(name)][:1]
    return f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."


def is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def is_number(value: Any) -> bool:
    """Python counts True as an integer, and NumPy a duration, whatever its unit."""
    is_real = isinstance(value, float | int | numbers.Real | Decimal)
    return is_real and not isinstance(value, bool | np.timedelta64)


def _exact(value: Any) -> Decimal:
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if re.fullmatch(r"[-+]?[\d.]*,[\d.,]+\s*%?", text):
            raise Ambiguous(
                "and a comma may mark decimals or thousands. Write a decimal point, and no comma."
            )
        try:
            exact = Decimal(text.removesuffix("%").strip()).scaleb(-2 if text.endswith("%") else 0)
        except (InvalidOperation, ArithmeticError):
            raise ValueError("but must be a number") from None
    elif is_number(value):
        exact = Decimal(int(value) if isinstance(value, numbers.Integral) else float(value))
    else:
        raise ValueError(f"but must be a number{', and not a duration' * is_duration(value)}")
    if not (exact.is_finite() and math.isfinite(exact)):
        raise ValueError("but must be a finite number")
    return exact


def number(
    least: float = -1e50, most: float = 1e50, *, above: float | None = None
) -> Reader[float]:
    def read(value: Any) -> float:
        result = float(_exact(value)) + 0.0  # no negative zero
        if above is not None and result <= above:
            raise ValueError(f"but must be above {above:g}")
        if result < least:
            raise ValueError(f"but must be at least {least:g}")
        if result > most:
            raise ValueError(f"but must be at most {most:g}")
        return result

    return read


def yearly(limit: float, least: float = -1e50) -> Reader[float]:
    return fraction(limit, least, " a year")


def fraction(limit: float, least: float = -1e50, per: str = "") -> Reader[float]:
    """From `limit` up it is taken for a percentage without its sign."""

    def read(value: Any) -> float:
        result = number(least)(value)
        if abs(result) < limit:
            return result
        if isinstance(value, str) and "%" in value:
            raise ValueError(f"but must be below {100 * limit:g}%")
        raise Ambiguous(
            f"which means {100 * result:g}%{per}. For {result:g}%, write {result / 100:g}."
        )

    return read


def amount(value: Any) -> float:
    """Of money, at least 0. A percentage would be of something that it does not name."""
    if isinstance(value, str) and "%" in value:
        raise Ambiguous("which is a percentage. Give the amount of money that it stands for.")
    return number(0)(value)


def count(least: int, most: int = 2**62) -> Reader[int]:
    def read(value: Any) -> int:
        exact = _exact(value)
        if exact != exact.to_integral_value():
            raise ValueError("but must be a whole number")
        if exact < least:
            raise ValueError(f"but must be at least {least}")
        if exact > most:
            raise ValueError(f"but must be at most {most}")
        return int(exact)

    return read


def flag(value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and fold(value) in ("true", "false"):
        return fold(value) == "true"
    raise ValueError("but must be true or false")


def choice(*options: str) -> Reader[str]:
    def read(value: Any) -> str:
        name = re.sub(r"[\s_-]+", "-", fold(value)) if isinstance(value, str) else ""
        if name not in options:
            raise Ambiguous(f"which is not a choice. {nearest(name, options)}")
        return name

    return read


def is_list(value: Any) -> bool:
    if hasattr(value, "__array__"):  # NumPy's arrays, and pandas' columns and indexes
        return np.ndim(value) > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _entries(values: Any) -> Any:
    return np.asarray(values) if hasattr(values, "__array__") else values


def listed(item: Reader[Value], most: int) -> Reader[tuple[Value, ...]]:
    def read(values: Any) -> tuple[Value, ...]:
        if not is_list(values) or not len(values):
            raise ValueError("but must be a list with something in it")
        if len(values) > most:
            raise ValueError(f"but may have at most {most} entries")
        entries = []
        for position, value in enumerate(_entries(values), 1):
            try:
                entries.append(item(value))
            except ValueError as error:
                raise type(error)(f"where entry {position} is {show(value)}, {error}") from None
        return tuple(entries)

    return read


def one_or_listed(item: Reader[Value], most: int) -> Reader[Value | tuple[Value, ...]]:
    """One value, or a list of them. A list of one is that one."""

    def read(value: Any) -> Value | tuple[Value, ...]:
        if not is_list(value):
            return item(value)
        entries = listed(item, most)(value)
        return entries if len(entries) > 1 else entries[0]

    return read


def show(value: Any, width: int = 80) -> str:
    """A value as a job file would spell it."""
    if isinstance(value, bool):
        text = str(value).lower()
    elif isinstance(value, str):
        text = f'"{value}"' if value.isprintable() else repr(value)
    elif isinstance(value, float):
        text = repr(float(value)).removesuffix(".0")
    elif isinstance(value, int) and value.bit_length() > 256:
        text = "a huge number"
    elif is_list(value):
        inner = (show(entry, width - 2) for entry in _entries(value)[:width]) if width > 70 else "…"
        text = f"[{', '.join(inner)}]"
    elif isinstance(value, Mapping) and width > 70:
        text = (
            "{" + ", ".join(f"{key} = {show(one, width - 2)}" for key, one in value.items()) + "}"
        )
    else:
        text = str(value)
    return text if len(text) <= width else text[: width - 1] + "…"
