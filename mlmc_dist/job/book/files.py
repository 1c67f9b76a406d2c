"""The rows of a table of trades: from a file that a spreadsheet saved, a DataFrame or a list."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.origin import beside_job, is_stored
from mlmc_dist.core.readers import fold, is_list, nearest, show
from mlmc_dist.core.text_files import decoded, is_legacy, read_bytes
from mlmc_dist.finance.book.faults import Faults
from mlmc_dist.job.book.cells import MONEY, Notation, Row

MOST_TRADES = 100_000

_MOST_BYTES = 2**27
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 100
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOT_WESTERN = re.compile(
    r"\ufffd|[ÂÃ][^\0-\x7f]|(?=[^\0-\x7f]{3}).{0,2}[^\0-\x7fÄÖÜäöüßÉéèêàçñáíóúÅØÆåøæ€£–“”\xa0]"
)
"""How other alphabets, and UTF-8 with a stray byte, look in the Western code page."""

_NO_ID = "contract.id is empty. Give each trade an id."
_UNNAMED = re.compile(r"unnamed:_\d+(\.\d+)?")  # pandas' name for a column that has none


@dataclass
class Sheet:
    """A table as it is read, with what is wrong in it and what is doubtful."""

    known: Sequence[str]
    """The keys that a trade may have."""
    faults: Faults = field(default_factory=Faults)
    cautions: dict[str, str] = field(default_factory=dict)
    """By the key that they are about."""
    assumed: dict[str, tuple[tuple[str, str], ...]] = field(default_factory=dict)
    """By row, as `Trade.assumed`."""

    def of_file(self, name: str) -> Iterator[Row]:
        """Rows are numbered as a spreadsheet shows them."""
        raw = _read(name)
        text = decoded(raw)
        delimiter, top = _header(text, name, self.known)
        numbered = itertools.islice(_records(text, delimiter, name, whole=True), top - 1, None)
        filled = ((f"{name}, row {row}", cells) for row, cells in numbered if any(cells))
        (origin, header), *body = itertools.islice(filled, MOST_TRADES + 2)
        _check_count(len(body), name)
        rows = self._rows(origin, header, body)
        if delimiter == ",":
            self._doubt_unquoted(len(header), body)
        for origin, cells in rows if is_legacy(raw) else ():
            _check_code_page(origin, cells)
        return self._plain(rows, assume_point=delimiter != ";")

    def of_frame(self, frame: Any) -> Iterator[Row]:
        """Rows are numbered from 1. An index named id or asset is a column."""
        self.known = [*self.known, "contract"]
        named = [name for name in frame.index.names if _column(str(name)) in self.known]
        frame = (frame.reset_index(named) if named else frame).dropna(how="all")
        _check_count(len(frame), source := "contract.trades")
        values = frame.astype(object).where(frame.notna(), "").itertuples(index=False, name=None)
        body = [(f"{source}, row {row}", cells) for row, cells in enumerate(values, 1)]
        return self._plain(self._rows(source, list(map(str, frame.columns)), body))

    def of_list(self, entries: Sequence[Any]) -> Iterator[tuple[str, Any]]:
        """Its dicts may be a DataFrame's records, with NaN for an empty cell, and lists as text."""
        _check_count(len(entries), "contract.trades")
        given = [(f"contract.trades, entry {k}", one) for k, one in enumerate(entries, 1)]
        if is_stored():
            return iter(given)
        rows, has_quantity = {}, {}
        for origin, record in (x for x in given if isinstance(x[1], dict) and x[1]):
            kept = {key: x for key, x in record.items() if not str(key).startswith("Unnamed: 0")}
            row = rows[origin] = {key: x for key, x in kept.items() if _is_filled(x)}
            for key in kept if row else ():
                if (column := _column(str(key))) == "quantity":
                    has_quantity[origin] = key in row
                elif column == "id" and key not in row and kept[key] is not None:
                    self.faults.add(origin, None, _NO_ID)
        self._doubt_blanks([at for at, has in has_quantity.items() if not has], len(has_quantity))
        rows = dict(self._plain(list(rows.items())))
        return ((at, rows.get(at, one)) for at, one in given if rows.get(at, True))

    def _rows(
        self, origin: str, header: Sequence[str], body: Sequence[tuple[str, Sequence[Any]]]
    ) -> list[Row]:
        columns = self._columns(origin, header)
        first = self._index_width(columns, body)
        rows = [(at, row) for at, cells in body if (row := self._cells(at, columns, cells, first))]
        for at, row in rows:
            if "id" in columns and "id" not in row:
                self.faults.add(at, None, _NO_ID)
            for column in (x for x in row if x in MONEY and isinstance(row[x], str)):
                if "%" in row[column]:
                    remedy = "but it does not say of what. Give the amount."
                    self._refuse(at, column, row[column], f"which is a percentage, {remedy}")
        self._doubt_blanks([at for at, row in rows if "quantity" not in row], len(rows))
        return rows

    def _columns(self, origin: str, header: Sequence[str]) -> list[str | None]:
        """A column with no name is "", and one that is refused is None."""
        columns: list[str | None] = []
        for k, column in enumerate(map(_column, header), 1):
            fault = ""
            if column and column not in self.known:
                fault = f"which is no key of a trade. {nearest(column, self.known)}"
            elif column and column in columns:
                fault = f"as is column {columns.index(column) + 1}. Remove one."
            if fault:
                self.faults.add_column(origin, f"column {k} is {show(header[k - 1])}, {fault}")
            columns.append(None if fault else column)
        return columns

    def _index_width(
        self, columns: Sequence[str | None], body: Sequence[tuple[str, Sequence[Any]]]
    ) -> int:
        """pandas writes its index first, under no name. It must not be the quantities."""
        width = len(list(itertools.takewhile(lambda column: column == "", columns)))
        if not width or "quantity" in columns:
            return width
        labels = [str(cells[width - 1]) for _, cells in body if cells[width - 1 :]]
        if not all(re.fullmatch(r"\d*|.*[^\W\d].*", label) for label in labels):
            return 0
        if all(map(str.isdigit, labels)) and len({*labels}) < max(map(float, labels), default=0):
            remedy = "If it holds quantities, name it."
            self.cautions[f"column {width}"] = f"it has no name, and is left out. {remedy}"
        return width

    def _cells(
        self, origin: str, columns: Sequence[str | None], cells: Sequence[Any], first: int
    ) -> dict[str, Any]:
        row = {}
        for k, (column, cell) in enumerate(itertools.zip_longest(columns, cells, fillvalue="")):
            is_filled = len(cell) if is_list(cell) else _is_filled(cell)
            if k < first or column is None or not is_filled:
                continue
            if column:
                row[column] = cell
            else:
                remedy = "Name the column, or put quotation marks around a cell with a delimiter."
                self._refuse(origin, str(k + 1), cell, f"under no header. {remedy}")
        return row

    def _plain(self, rows: Sequence[Row], *, assume_point: bool = True) -> Iterator[Row]:
        notation = Notation(rows, assume_point=assume_point)
        for origin, row in rows:
            self.assumed[origin] = tuple(notation.assumed(row))
            for key, complaint in notation.read(row):
                self._refuse(origin, key, row[key], complaint)
            yield origin, row

    def _refuse(self, origin: str, column: str, cell: Any, complaint: str) -> None:
        self.faults.add(origin, None, f"contract.{column} is {show(cell)}, {complaint}")

    def _doubt_blanks(self, blanks: Sequence[str], rows: int) -> None:
        if 0 < len(blanks) < rows:
            places = [blanks[0], *(origin.rpartition(", ")[2] for origin in blanks[1:5])]
            more = f" and {len(blanks) - 5:,} more" * (len(blanks) > 5)
            doubt = f"it is empty in {', '.join(places)}{more}, and counts as 1 unit there."
            self.cautions["quantity"] = f"{doubt} Write 1 if that is meant, or 0."

    def _doubt_unquoted(self, width: int, body: Sequence[tuple[str, Sequence[str]]]) -> None:
        """A comma in an unquoted number moves the later cells along, and they may still fit."""
        longer = [origin for origin, cells in body if len(cells) > width]
        if 0 < len(longer) < len(body):
            doubt = f"{longer[0]} has more cells than the header. If a number there has a comma"
            self.cautions["contract.trades"] = f"{doubt}, put it in quotation marks."


def _check_count(trades: int, source: str) -> None:
    if not trades:
        raise JobError(f"{source} has no trades. Give at least one.")
    if trades > MOST_TRADES:
        remedy = "Split it into several books."
        raise JobError(f"{source} has more than {MOST_TRADES:,} trades, the limit. {remedy}")


def _read(name: str) -> bytes:
    if is_stored():
        raise JobError(f"contract.trades is {show(name)}, but a store holds the trades themselves.")
    try:
        raw = read_bytes(beside_job(name), _MOST_BYTES)
    except JobError as error:
        raise JobError(f"contract.trades is {show(name)}, but {error}") from None
    if raw.startswith(_WORKBOOKS):
        raise JobError(f"{name} is a workbook. Save its sheet of trades as a CSV file.")
    return raw


def _records(
    text: str, delimiter: str, name: str, *, whole: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """A `whole` file must close its quotation marks, or the last would swallow the later rows."""
    cells: list[str] = []
    row, remedy = 0, "Check its quotation marks."
    try:
        reader = csv.reader(io.StringIO(f"{text}\n\n"), delimiter=delimiter, skipinitialspace=True)
        for row, cells in enumerate(reader, 1):
            yield row, [cell.strip().strip("\ufeff\u200b") for cell in cells]
    except csv.Error as error:
        raise JobError(f"{name}, row {row + 1}: it is not CSV ({error}). {remedy}") from None
    if whole and cells:
        raise JobError(f"{name}, row {row}: its last cell is never closed. {remedy}")


def _header(text: str, name: str, known: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the row that give the most known columns. All above it is a title."""
    head = "\n".join(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])[: csv.field_size_limit() - 3]
    found = [
        (len({_column(cell) for cell in cells} & set(known)), -row, delimiter)
        for delimiter in _DELIMITERS
        for row, cells in _records(head, delimiter, name)
    ]
    count, row, delimiter = max(found, default=(0, 0, ""))
    if count < 2:
        raise JobError(
            f"{name} has no header among its first rows. Name the columns, as in: "
            "id,quantity,asset,kind,right,strike,maturity"
        )
    return delimiter, -row


@functools.lru_cache(1024)
def _column(cell: str) -> str:
    column = re.sub(r"[\s-]+", "_", fold(cell))
    return "" if _UNNAMED.fullmatch(column) else column


def _is_filled(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(cell.strip())
    if isinstance(cell, float | np.generic):
        return bool(cell == cell)
    return cell is not None and type(cell).__name__ not in ("NAType", "NaTType")  # of pandas


def _check_code_page(origin: str, cells: Mapping[str, Any]) -> None:
    for column, cell in cells.items():
        if _NOT_WESTERN.search(cell):
            raise JobError(
                f"{origin}: column {column} is {show(cell)}, so the file is in neither Unicode nor "
                'the Western code page. Save it as "CSV UTF-8".'
            )
