"""Numbers, dates and lists as spreadsheets write them, in the plain form that a job's keys take.

1,250 and 03/04/2027 each have two meanings. They are read only where the table's other cells show
which is meant.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

_TEXT = frozenset(["id", "asset", "kind", "function"])
_AMOUNTS = frozenset(["quantity", "strike", "cash", "rebate", "notional", "extremum"])
"""Never lists, so a space within one can only set thousands apart."""
_MONEY = _AMOUNTS - {"quantity"} | {"barrier", "past_fixings", "initial"}
"""A term sheet's 95% in one of these is of the spot or the notional, and not 0.95."""
_LISTS = frozenset(["weights", "extra_outputs"])

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED_DATES = (
    re.compile(rf"\b(?P<day>\d\d?)\.?[ -]{_MONTH},?[ -](?P<year>\d{{4}})\b", re.IGNORECASE),
    re.compile(rf"\b{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})\b", re.IGNORECASE),
)
_MIDNIGHT = re.compile(r"(?<=\d)[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)Z?(?![\d:+-])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_PLAIN = re.compile(r"[A-Za-z_-]*|-?\d+")
_NUMBER = re.compile(r"([-+−]?)([\d.,]*\d[.,]?)([eE][-+]?\d+)?(%?)")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})"),
    ",": re.compile(r"[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
"""By decimal mark: a number with the other between its thousands."""


@dataclass(frozen=True)
class Notation:
    decimal_mark: str | None
    day_first: bool | None
    """Each is None if the table does not show it."""

    @classmethod
    def of(cls, rows: Iterable[Mapping[str, Any]], delimiter: str) -> Self:
        """Semicolons come with either mark; other delimiters with a point, unless cells differ."""
        cells = {(key, x) for row in rows for key, x in row.items() if isinstance(x, str)}
        words = {word for key, cell in cells if key not in _TEXT for word in _words(key, cell)}
        dates = [found for word in words if (found := _YEAR_LAST.fullmatch(word))]
        orders = {int(x[1]) > 12 for x in dates if max(int(x[1]), int(x[3])) > 12}
        marks = {mark for word in words if (mark := _decimal_mark(word))}
        marks = marks or (set() if delimiter == ";" else {"."})
        mark = marks.pop() if len(marks) == 1 else None
        return cls(mark, orders.pop() if len(orders) == 1 else None)

    def read(self, column: str, cell: Any) -> Any:
        """Raises a ValueError that continues "COLUMN is CELL, "."""
        if not isinstance(cell, str) or column in _TEXT:
            return cell
        if column not in _LISTS and _PLAIN.fullmatch(cell):
            return cell
        if column in _MONEY and "%" in cell:
            raise ValueError("which is a percentage, but it does not say of what. Give the amount.")
        words = [self._date(word) or self._number(word) or word for word in _words(column, cell)]
        if column in _LISTS or "|" in cell or cell.startswith("["):
            return words
        if len(words) == 1:
            return words[0]
        return words if all(re.match(r"[-+−.]?\d", word) for word in words) else cell

    def _date(self, word: str) -> str | None:
        if not (found := _YEAR_LAST.fullmatch(word)):
            return None
        first, _, second, year = found.groups()
        if self.day_first is None:
            return word
        return f"{year}-{second}-{first}" if self.day_first else f"{year}-{first}-{second}"

    def _number(self, word: str) -> str | None:
        if not (found := _NUMBER.fullmatch(word)):
            return None
        sign, digits, exponent, percent = found.groups("")
        if (mark := _decimal_mark(word)) is None:
            if not _EITHER.fullmatch(digits):
                return None
            if (mark := self.decimal_mark) is None or mark not in digits:
                whole, rest = re.split("[.,]", digits)
                raise ValueError(
                    f"which is ambiguous: its mark may be for thousands or for decimals. Write "
                    f"{whole}{rest}, or {digits}0."
                )
        plain = digits.replace("," if mark == "." else ".", "").replace(",", ".")
        return f"{sign}{plain}{exponent}{percent}"


def _words(column: str, cell: str) -> list[str]:
    """The entries of a list, or the one value, each with no space in it."""
    if _PLAIN.fullmatch(cell):
        return [cell]
    for pattern in _NAMED_DATES:
        cell = pattern.sub(_iso, cell)
    gaps = "\xa0\u202f\u2009'’" + " " * (column in _AMOUNTS)
    cell = re.sub(rf"(?<=\d)[{gaps}](?=\d{{3}}(?!\d))", "", _MIDNIGHT.sub("", cell.strip()))
    cell = re.sub(r"^\((\d[\d.,]*)\)$", r"-\1", re.sub(r"\s+%", "%", cell))  # accountants' minus
    if cell.startswith("[") and cell.endswith("]"):
        cell = cell[1:-1].replace(", ", " ")
    return cell.replace("|", " ").split()


def _iso(date: re.Match[str]) -> str:
    return f"{date['year']}-{_MONTHS.index(date['month'].lower()) + 1}-{date['day']}"


def _decimal_mark(word: str) -> str | None:
    """That of a number which can be read in one way only."""
    if not (found := _NUMBER.fullmatch(word)) or _YEAR_LAST.fullmatch(word):
        return None
    digits, marks = found[2], re.sub(r"\d", "", found[2])
    if len(marks) == 1:
        return None if _EITHER.fullmatch(digits) and not found[3] else marks
    return next((mark for mark, form in _GROUPED.items() if form.fullmatch(digits)), None)
