"""The rows of a table of trades, from a file that a spreadsheet saved or from a DataFrame."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.origin import beside_job, is_stored
from mlmc_dist.core.readers import fold, is_list, nearest, show
from mlmc_dist.core.text_files import decoded, is_legacy, read_bytes
from mlmc_dist.job.book.cells import Notation

MOST_TRADES = 100_000

_MOST_BYTES = 2**27
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 100
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOT_WESTERN = re.compile(
    r"\ufffd|[ÂÃ][^\0-\x7f]|(?=[^\0-\x7f]{3}).{0,2}[^\0-\x7fÄÖÜäöüßÉéèêàçñáíóúÅØÆåøæ€£–“”\xa0]"
)
"""How other alphabets, and UTF-8 with a stray byte, look in the Western code page."""

Row = tuple[str, dict[str, Any]]
"""Where it stands, and its cells that are not empty."""


def check_count(trades: int, source: str) -> None:
    if not trades:
        raise JobError(f"{source} has no trades. Give at least one.")
    if trades > MOST_TRADES:
        remedy = "Split it into several books."
        raise JobError(f"{source} has more than {MOST_TRADES:,} trades, the limit. {remedy}")


def file_rows(name: str, known: Sequence[str]) -> Iterator[Row]:
    """Rows are numbered as a spreadsheet shows them."""
    if is_stored():
        raise JobError(f"contract.trades is {show(name)}, but a store holds the trades themselves.")
    try:
        raw = read_bytes(beside_job(name), _MOST_BYTES)
    except JobError as error:
        raise JobError(f"contract.trades is {show(name)}, but {error}") from None
    if raw.startswith(_WORKBOOKS):
        raise JobError(f"{name} is a workbook. Save its sheet of trades as a CSV file.")
    text, legacy = decoded(raw), is_legacy(raw)
    delimiter, top = _header(text, name, known)
    numbered = itertools.islice(_records(text, delimiter, name), top - 1, None)
    filled = ((row, cells) for row, cells in numbered if any(cells))
    (_, header), *body = itertools.islice(filled, MOST_TRADES + 2)
    check_count(len(body), name)
    columns = _columns(header, f"{name}, row {top}", known)
    rows = [(at := f"{name}, row {row}", _cells(columns, cells, at)) for row, cells in body]
    for origin, cells in rows if legacy else ():
        _check_code_page(origin, cells)
    return _read(rows, "id" in columns, delimiter)


def frame_rows(frame: Any, known: Sequence[str]) -> Iterator[Row]:
    """Rows are numbered from 1. An index named id or asset is a column."""
    named = [name for name in frame.index.names if _column(str(name)) in known]
    frame = (frame.reset_index(named) if named else frame).dropna(how="all")
    check_count(len(frame), source := "contract.trades")
    columns = _columns(list(map(str, frame.columns)), source, [*known, "contract"])
    values = frame.astype(object).where(frame.notna(), "").itertuples(index=False, name=None)
    rows = [
        (at := f"{source}, row {row}", _cells(columns, cells, at))
        for row, cells in enumerate(values, 1)
    ]
    return _read(rows, "id" in columns, ",")


def _records(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    row = 0
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        for row, cells in enumerate(reader, 1):
            yield row, [cell.strip().strip("\ufeff\u200b") for cell in cells]
    except csv.Error as error:
        remedy = "Check its quotation marks."
        raise JobError(f"{name}, row {row + 1}: it is not CSV ({error}). {remedy}") from None


def _header(text: str, name: str, known: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the row that give the most known columns. All above it is a title."""
    head = "\n".join(text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])[: csv.field_size_limit() - 1]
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


def _column(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", fold(cell))


def _columns(header: Sequence[str], origin: str, known: Sequence[str]) -> list[str]:
    columns = list(map(_column, header))
    for k, column in enumerate(columns):
        found = f"{origin}: column {k + 1} is {show(header[k])}"
        if column and column not in known:
            raise JobError(f"{found}, which is no key of a trade. {nearest(column, known)}")
        if column and column in columns[:k]:
            raise JobError(f"{found}, as is column {columns.index(column) + 1}. Remove one.")
    return columns


def _cells(columns: Sequence[str], cells: Sequence[Any], origin: str) -> dict[str, Any]:
    row = {}
    for k, (column, cell) in enumerate(itertools.zip_longest(columns, cells, fillvalue="")):
        if not (len(cell) if is_list(cell) else not isinstance(cell, str) or cell.strip()):
            continue
        if not column:
            remedy = "Name the column, or put quotation marks around a cell that holds a delimiter."
            raise JobError(f"{origin}: column {k + 1} is {show(cell)}, under no header. {remedy}")
        row[column] = cell
    return row


def _check_code_page(origin: str, cells: dict[str, Any]) -> None:
    for column, cell in cells.items():
        if _NOT_WESTERN.search(cell):
            raise JobError(
                f"{origin}: column {column} is {show(cell)}, so the file is in neither Unicode nor "
                'the Western code page. Save it as "CSV UTF-8".'
            )


def _read(rows: Sequence[Row], has_ids: bool, delimiter: str) -> Iterator[Row]:
    notation = Notation.of((cells for _, cells in rows), delimiter)
    for origin, cells in rows:
        if has_ids and "id" not in cells:
            raise JobError(f"{origin}: column id is empty. Give each trade an id.")
        for column, cell in cells.items():
            try:
                cells[column] = notation.read(column, cell)
            except ValueError as error:
                raise JobError(f"{origin}: column {column} is {show(cell)}, {error}") from None
        yield origin, cells
