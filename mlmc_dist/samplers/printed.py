"""The result that a program prints: JSON, or numbers as Fortran and C write them."""

import contextlib
import json
import re
from typing import Any

from mlmc_dist.core.readers import show
from mlmc_dist.samplers.evaluation import Failure

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
_LONG_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # for which Fortran drops the letter
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_INNER_COMMA = re.compile(r"(?:^|[\s,;])[+-]?(?:\d*,\d|\d{1,3}\.\d{3},\d+(?![\d.]))")
"""Which may be a decimal mark or a thousands mark, as in 0,611 or 1,234.5 or 1.234,5."""


def read_line(line: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(line, parse_int=float)
    is_list = line.startswith("[") and line.endswith("]")
    row = (line[1:-1] if is_list else line.rstrip(",;")).strip()
    numbers = list(map(_number, _SEPARATOR.split(row)))
    found = f"the last line of the command's output is {show(line)}"
    if None in numbers:
        raise Failure(f"{found}, not JSON, a number or a row of numbers")
    if not is_list and _INNER_COMMA.search(row):
        raise Failure(
            f"{found}, where a comma may be part of a number. Print decimal points, and put a "
            "space between numbers"
        )
    return numbers if is_list or len(numbers) > 1 else numbers[0]


def _number(word: str) -> float | None:
    if match := _LONG_EXPONENT.fullmatch(word):
        word = "e".join(match.groups())
    return float(re.sub("[dDqQ]", "e", word)) if _NUMBER.fullmatch(word) else None
