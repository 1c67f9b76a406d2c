"""Numbers and tables as plain text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def to_error(value: float | None, error: float | None) -> str:
    """A value with as many decimals as show its error to two digits."""
    if value is None or not error or not 1e-12 < error < 1e12:
        return number(value, 10)
    return f"{value:.{max(0, 1 - math.floor(math.log10(error)))}f}"


def whole_error(estimate: Mapping[str, Any]) -> float | None:
    """The rmse of an estimate in JSON; or its standard error, where its bias is not known."""
    error: float | None = estimate.get("rmse")
    return estimate["std_error"] if error is None else error


def with_error(value: float | None, error: float | None) -> str:
    return f"{to_error(value, error)} ± {to_error(error, error)}"


def table(header: Sequence[str], body: Sequence[Sequence[str]], left: Sequence[int] = ()) -> str:
    """Columns are set to the right, but for those listed in `left`."""
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = (
            cell.ljust(width) if k in left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        return "  ".join(cells).rstrip()

    return "\n".join(map(line, [header, *body]))


def sparse_table(rows: Sequence[Mapping[str, str]], last: Sequence[str] = ()) -> str:
    """From cells by column. A column that has only "-" is left out, and those in `last` end it."""
    filled = {name for row in rows for name, cell in row.items() if cell != "-"}
    names = dict.fromkeys(name for row in rows for name in row if name in filled)
    header = sorted(names, key=lambda name: name in last)
    return table(header, [[row.get(name, "-") for name in header] for row in rows])


def facts(pairs: Sequence[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in pairs)
    return "\n".join(f"{name.ljust(width)}  {value}" for name, value in pairs)
