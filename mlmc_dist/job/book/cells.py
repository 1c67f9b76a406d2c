"""Numbers, dates and lists as spreadsheets and pandas write them, in the form that keys take.

1,250 and 03/04/2027 each have two meanings, and so have 4 480 and 92,99 where a list may stand. A
table has one notation, so such a cell is read only if the others show which is meant.
"""

import datetime
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mlmc_dist.core.readers import fold, show

Row = tuple[str, dict[str, Any]]
"""Where it stands, such as "trades.csv, row 7", and its cells that are not empty."""

_TEXT = {"id", "kind", "function"}
_SIZES = {"quantity", "cash", "rebate", "notional", "scale"}
_AMOUNTS = _SIZES | {"strike", "extremum", "barrier"}
"""Never lists. The cell of a double barrier goes by the name "barriers"."""
_PRICES = {"barriers", "past_fixings", "initial"}
MONEY = _AMOUNTS - {"quantity", "scale"} | _PRICES
"""A term sheet's 95% in one of these is of the spot or the notional, and not 0.95."""
_SCHEDULES = {"monitoring", "dates"}
_TIMES = _SCHEDULES | {"maturity", "window", "breaks"}
_ALWAYS_LISTS = {"weights", "extra_outputs"}
_LISTS = _PRICES | _TIMES - {"maturity"} | _ALWAYS_LISTS | {"coupon", "coupon_level", "trigger"}
_LARGE = _AMOUNTS | _PRICES | _SCHEDULES | {"maturity"}
"""Elsewhere, as in a trigger of 1.025 among decimal commas, thousands are too unlikely."""

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_PLAIN = re.compile(r"[A-Za-z_-]*|-?\d+")
_SIMPLE = re.compile(r"[-+./,\d]*\d")
_BRACKETS = re.compile(r"\[(.*)\]|\((.*,\s.*|.*,)\)", re.DOTALL)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
_MONTH_AND_YEAR = re.compile(r"(0?[1-9]|1[0-2])[.,]20[1-9]\d")
_FINE_YEARS = re.compile(r"\d+[.,]\d{4,}")
_NUMBER = re.compile(r"([-+−]?)([\d.,]*\d[.,]?)([eE][-+]?\d+)?(%?)")
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}((,\d{2,3})*,\d{3}\.\d*|(,\d{2,3})+,\d{3})"),
    ",": re.compile(r"[1-9]\d{0,2}((\.\d{3})+,\d*|(\.\d{3}){2,})"),
}
"""By decimal mark: a number with the other between its thousands, or its lakhs."""
_SPACED = re.compile(r"[-+−]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")
_JOINABLE = re.compile(r"(?<![\d.,/])(?<!\d-)(?=([1-9]\d{0,2}) (\d{3})(?!\d))")
_COMMA_LIST = re.compile(r"-?\d+(,\d+)+(\.\d*)?")

_MARKS = {".": "a decimal point", ",": "a decimal comma"}
_ORDERS = "the day first", "the month first"
_SPACES = "a space between thousands"
_DOTTED = "a date as it is written beside decimal commas"
_FINE = "years to four decimals"


def _iso(date: re.Match[str]) -> str:
    return f"{date['year']}-{_MONTHS.index(date['month'].lower()) + 1}-{date['day']}"


def _seconds(duration: re.Match[str]) -> str:
    days, hours, minutes, seconds = map(float, duration.groups("0"))
    return f"{((days * 24 + hours) * 60 + minutes) * 60 + seconds}seconds"


_REWRITES: list[tuple[re.Pattern[str], Any]] = [
    (re.compile(pattern, re.IGNORECASE), plain)
    for pattern, plain in [
        # Python's own spellings, which DataFrame.to_csv gives the entries of a list
        (r"datetime\.date(?:time)?\((\d+), (\d+), (\d+)(, 0, 0)?\)", r"\1-\2-\3"),
        (r"datetime\.timedelta\(days=(\d+)\)", r"\1 days"),
        (
            r"(?:np\.(?:float|int|datetime)\d+|Timestamp|Timedelta)\(([^,()]*)(, tz=[^()]*)?\)",
            r"\1",
        ),
        (r"(?<![\w.])'([^']*)'", r"\1"),
        (r"(?<![\d.,-])(\d{1,6}) days?(?:,? (\d\d?):(\d\d):(\d\d(?:\.\d+)?))?", _seconds),
        # dates
        (rf"\b(?P<day>\d\d?)\.?[ -]{_MONTH},?[ -](?P<year>\d{{4}})\b", _iso),
        (rf"\b{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})\b", _iso),
        (r"(?<=\d)[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)(Z|[-+]\d\d:?\d\d)?(?![\d:+-])", ""),
        # numbers
        (
            r"(?<![\d.,])\d{1,3}([\xa0\u202f\u2009'’]\d{3})+(?!\d)",
            lambda x: re.sub(r"\D", "", x[0]),
        ),
        (r"\s+%", "%"),
        (r"^\((\d[\d.,]*(?<!,)|\d{1,3}( \d{3})+([.,]\d+)?)\)$", r"-\1"),  # accountants' minus
    ]
]


class Notation:
    """What a table's cells show of the way in which it writes numbers and dates."""

    def __init__(self, rows: Iterable[Row], *, assume_point: bool) -> None:
        """`assume_point` holds unless a cell shows a mark or hints at a comma; never for a size."""
        cells: dict[tuple[str, str], str] = {}
        for origin, row in rows:
            for _, column, cell in _text_cells(row):
                cells.setdefault((column, cell), origin)
        self._split = {key: _split(*key) for key in cells}
        self._read: dict[tuple[str, str], Any] = {}
        shown = defaultdict(list)
        for key, (entries, _) in self._split.items():
            for sign in _signs(key[0], entries):
                shown[sign].append(key)
        self._shown = {sign: _named(cells[keys[0]], *keys[0]) for sign, keys in shown.items()}
        """For each sign, the first cell that shows it."""

        def commonest(signs: Iterable[str]) -> str | None:
            return max((x for x in signs if x in shown), key=lambda x: len(shown[x]), default=None)

        self._mark, self._order = commonest(_MARKS), commonest(_ORDERS)
        self._assumes_point = assume_point and not self._mark and _DOTTED not in shown

    def read(self, row: dict[str, Any]) -> Iterator[tuple[str, str]]:
        """Make its cells plain. Yields each key that is not, and what follows "KEY is CELL, "."""
        for key, column, cell in list(_text_cells(row)):
            try:
                if (column, cell) not in self._read:
                    self._read[column, cell] = self._cell(column, cell)
                row[key] = self._read[column, cell]
            except ValueError as error:
                yield key, str(error)

    def assumed(self, row: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        """The prices, such as 4.250 or 45 100, that are read as having no thousands, unproven."""
        for _, column, cell in _text_cells(row):
            if column in MONEY and column not in _SIZES:
                entries, _ = self._split[column, cell]
                words = (word.lstrip("-+−") for entry in entries for word in entry.split())
                has_point = self._assumes_point and any(map(_EITHER.fullmatch, words))
                has_space = column in _LISTS - {"barriers"} and any(map(_JOINABLE.search, entries))
                if has_point or has_space:
                    yield column.replace("barriers", "barrier"), cell

    def _cell(self, column: str, cell: str) -> Any:
        entries, is_list = self._split[column, cell]
        if column == "asset":  # pandas writes whole numbers as 1.0 if their column has a gap
            return entries if is_list else re.sub(r"^(\d+)\.0$", r"\1", cell)
        if _may_be_comma_list(column, entries) and self._mark != ",":
            raise ValueError(
                f"which may be one number or a list. Write {entries[0].replace(',', '|')} for a "
                f"list, or the number with no comma.{self._beside('.')}"
            )
        words = [word for entry in entries for word in self._words(column, entry, entries)]
        values = [self._date(word) or self._number(column, word) or _other(word) for word in words]
        if is_list or column in _ALWAYS_LISTS:
            return values
        if len(values) == 1:
            return values[0]
        return values if values and all(re.match(r"[-+−.]?\d", x) for x in words) else cell

    def _words(self, column: str, entry: str, entries: list[str]) -> list[str]:
        """A space may part the entries of a list, or the thousands of a number."""
        if not (pairs := _JOINABLE.findall(entry) if column in _LARGE else []):
            return entry.split()
        is_spaced, is_alike = _SPACES in self._shown, all(map(_are_alike, pairs))
        has_two = len(entry.split()) == 2
        fits = is_spaced and has_two and not is_alike and _SPACED.fullmatch(entry)
        if fits or _is_one_number(column, entry, entries):
            return [entry.replace(" ", "")]
        is_pair = column == "barriers" and has_two and not entries[1:]
        if is_pair or (is_alike and not (is_spaced and (has_two or entries[1:]))):
            return entry.split()
        raise ValueError(
            "where a space may part thousands, or the entries of a list. Write numbers with no "
            f"space in them, and | between them.{self._beside(_SPACES)}"
        )

    def _date(self, word: str) -> str | None:
        """A date's order is borrowed only from dates with the same separator."""
        if not (found := _YEAR_LAST.fullmatch(word)):
            return None
        first, separator, second, year = found.groups()
        if (own := _order(found)) and own != self._order:
            raise ValueError(f"which has {own}.{self._beside(self._order)} Write all dates alike.")
        is_day_first = self._order == _ORDERS[0]
        is_shown = f"order{separator}" in self._shown or (is_day_first and separator == ".")
        if is_shown or int(first) == int(second):
            return f"{year}-{second}-{first}" if is_day_first else f"{year}-{first}-{second}"
        if self._order is None:
            return word  # for the reader of dates to refuse
        raise ValueError(
            "which may have the day first, or the month, as no date of its form shows the order."
            f"{self._beside(self._order)} Write all dates alike."
        )

    def _number(self, column: str, word: str) -> str | None:
        if not (found := _NUMBER.fullmatch(word)):
            return None
        may_be_years = _FINE in self._shown and _DOTTED not in self._shown and word[0] != "0"
        if column in _TIMES and _MONTH_AND_YEAR.fullmatch(word) and not may_be_years:
            raise ValueError(
                "which looks like a month and a year. Give the day too, as year-month-day, or "
                f"write {word}0 for so many years."
            )
        sign, digits, exponent, percent = found.groups("")
        if (mark := _decimal_mark(column, found)) is None:
            if not _EITHER.fullmatch(digits):
                return None
            is_size = column in _SIZES or (column in _SCHEDULES and digits.endswith("000"))
            mark = "." if self._assumes_point and "." in digits and not is_size else self._mark
            if mark is None or (mark not in digits and column not in _LARGE):
                raise ValueError(
                    "which is ambiguous: its mark may be for thousands or for decimals. Write "
                    f"{re.sub('[.,]', '', digits)}, or {digits}0.{self._beside(mark or _DOTTED)}"
                )
        elif self._mark not in (mark, None):
            raise ValueError(
                f"which implies {_MARKS[mark]}.{self._beside(self._mark)} Write all numbers alike."
            )
        plain = digits.replace("," if mark == "." else ".", "").replace(",", ".")
        return f"{sign}{plain}{exponent}{percent}"

    def _beside(self, sign: str | None) -> str:
        """A sentence that names the cell which shows the sign, if one does."""
        if sign not in self._shown:
            return ""
        return f" Note that {self._shown[sign]}, with {_MARKS.get(sign, sign)}."


def _text_cells(row: Mapping[Any, Any]) -> Iterator[tuple[str, str, str]]:
    """The key, the column and the text of each cell that is more than a word or a whole number."""
    for key, cell in row.items():
        if isinstance(cell, str) and (column := fold(str(key)).replace("-", "_")) not in _TEXT:
            if column == "barrier" and "double" in fold(str(row.get("knock", "double"))):
                column = "barriers"
            if column in _ALWAYS_LISTS or not _PLAIN.fullmatch(cell):
                yield key, column, cell


def _named(origin: str, column: str, cell: str) -> str:
    return f"{origin.rpartition(', ')[2]} has {column.replace('barriers', 'barrier')} {show(cell)}"


def _split(column: str, cell: str) -> tuple[list[str], bool]:
    """Its entries, which may still have spaces in them; and whether it is written as a list."""
    if _SIMPLE.fullmatch(cell):
        return [cell], False
    if column == "asset":
        names = re.findall(r"'([^']+)'|\"([^\"]+)\"|([^\s,]+)", cell[1:-1])
        return ["".join(name) for name in names], bool(_BRACKETS.fullmatch(cell))
    cell = cell.strip()
    for pattern, plain in _REWRITES:
        cell = pattern.sub(plain, cell)
    inner = _BRACKETS.fullmatch(cell)
    entries = re.split(r"[|;]|,\s|,$", cell[1:-1] if inner else cell)
    return [" ".join(one.split()) for one in entries if one.strip()], bool(inner) or "|" in cell


def _signs(column: str, entries: list[str]) -> Iterator[str]:
    """What one cell shows of the notation, whatever the others hold."""
    if column == "asset" or _may_be_comma_list(column, entries):
        return
    for entry in entries:
        if _is_one_number(column, entry, entries):
            yield _SPACES
            entry = entry.replace(" ", "")
        for word in entry.split():
            if date := _YEAR_LAST.fullmatch(word):
                if date[2] == ".":
                    yield _DOTTED
                if order := _order(date):
                    yield from (order, f"order{date[2]}")
            elif column in _TIMES and _MONTH_AND_YEAR.fullmatch(word):
                continue
            elif (number := _NUMBER.fullmatch(word)) and (mark := _decimal_mark(column, number)):
                yield mark
                if column in _TIMES and _FINE_YEARS.fullmatch(word):
                    yield _FINE


def _order(date: re.Match[str]) -> str | None:
    """That of a date which can be read in one way only."""
    first, second = int(date[1]) > 12, int(date[3]) > 12
    return _ORDERS[second] if first or second else None


def _decimal_mark(column: str, number: re.Match[str]) -> str | None:
    """That of a number which can be read in one way only. A time of 46,739 may count days."""
    digits, marks = number[2], re.sub(r"\d", "", number[2])
    if len(marks) != 1:
        return next((mark for mark, form in _GROUPED.items() if form.fullmatch(digits)), None)
    is_small = number[3] or number[4] or (column in _TIMES - _SCHEDULES and len(digits) == 5)
    return marks if is_small or not _EITHER.fullmatch(digits) else None


def _is_one_number(column: str, entry: str, entries: list[str]) -> bool:
    """Whether the entry has spaces that can only part its thousands."""
    if column not in _LARGE or not _SPACED.fullmatch(entry):
        return False
    if column not in _LISTS:
        return True
    if len(entries) == 1:  # 1 000 891 may be two prices
        return " 0" in entry and entry.count(" ") == 1
    is_alike = all(map(_are_alike, _JOINABLE.findall(entry)))
    return not is_alike or all(map(_SPACED.fullmatch, entries))


def _may_be_comma_list(column: str, entries: list[str]) -> bool:
    if column not in _LISTS or len(entries) != 1 or not _COMMA_LIST.fullmatch(entries[0]):
        return False
    return any(map(_are_alike, itertools.pairwise(entries[0].lstrip("-").split(","))))


def _are_alike(pair: tuple[str, str]) -> bool:
    """Whether two runs of digits may be neighbours in a list: 90 and 120, but not 4 and 480."""
    low, high = sorted(map(float, pair))
    return high < 10 * low and not any(digits.startswith("0") for digits in pair)


def _other(word: str) -> str | datetime.timedelta:
    found = re.fullmatch(r"(\d+\.\d+)seconds", word)
    return datetime.timedelta(seconds=float(found[1])) if found else word
