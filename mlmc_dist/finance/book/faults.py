"""All that is wrong with a table of trades, so that one run reports it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Self

from mlmc_dist.core.errors import JobError
from mlmc_dist.finance.book.trade import Trade, refusal

_MOST_FOUND = 2000
_MOST_IN_A_COLUMN = 20  # so that a fault in every row does not hide the others


class FaultyTrades(JobError):
    faults: "Faults"
    sound: Sequence[Trade]
    """The trades that could be read, which have yet to meet the model."""


class Faults:
    """The first fault of each cell. A later one most likely follows from it."""

    def __init__(self) -> None:
        self._header: list[str] = []
        self._cells: dict[tuple[str, str], str] = {}

    def add_column(self, origin: str, complaint: str) -> None:
        self._header.append(f"{origin}: {complaint}")

    def add(self, origin: str, name: str | None, error: Exception | str) -> None:
        """`error` starts with its key. Past a limit, all are raised at once."""
        key, _, complaint = str(error).partition(" ")
        if self._header and complaint.startswith("is missing"):  # its column may be misspelt
            return
        self._cells.setdefault((origin, key), str(refusal(origin, name, error)))
        if len(self._cells) >= _MOST_FOUND:
            raise self.error()

    def joined(self, other: "Faults") -> Self:
        self._cells = other._cells | self._cells
        return self

    def check(self, sound: Sequence[Trade] = ()) -> None:
        if self._header or self._cells:
            raise self.error(() if self._header else sound)

    def error(self, sound: Sequence[Trade] = ()) -> FaultyTrades:
        lines, counts = self._header[:_MOST_IN_A_COLUMN], Counter[str]()
        for origin, key in sorted(self._cells, key=lambda cell: _row(cell[0])):
            counts[key] += 1
            lines += [self._cells[origin, key]] * (counts[key] <= _MOST_IN_A_COLUMN)
        for key, count in counts.items():
            if (more := count - _MOST_IN_A_COLUMN) > 0:
                lines.append(f"… and {more:,} more in {key.removeprefix('contract.')}.")
        if (total := len(self._header) + len(self._cells)) > 1:
            least = "at least " * (total >= _MOST_FOUND)
            lines.insert(0, f"The trades have {least}{total:,} faults:")
        error = FaultyTrades("\n".join(lines))
        error.faults, error.sound = self, sound
        return error


def _row(origin: str) -> int:
    return int(found[0]) if (found := re.search(r"\d+$", origin)) else 0
