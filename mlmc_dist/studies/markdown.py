"""A report's parts as Markdown that also reads well in a terminal."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import SupportsFloat

_WIDTH = 100


def section(title: str, *parts: str) -> str:
    return "\n\n".join([f"### {title}", *filter(None, parts)])


def prose(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def notes(*texts: str) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, "- ", "  ", break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, texts))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = list(rows)
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, [header, ["-" * width for width in widths], *body]))


def scientific(value: SupportsFloat, digits: int = 3) -> str:
    """As papers print it: 6.83e-10, 9.8e7."""
    mantissa, _, exponent = f"{float(value):.{digits - 1}e}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else "-"


def times(ratio: SupportsFloat) -> str:
    return f"{float(ratio):,.0f}×" if float(ratio) >= 100 else f"{float(ratio):.3g}×"


def with_error(value: SupportsFloat, error: SupportsFloat) -> str:
    """To as many decimals as show the error to two digits."""
    if not 1e-6 <= (size := float(error)) < math.inf:
        return f"{float(value):.7f} ± {scientific(size, 1)}"
    decimals = max(0, 1 - math.floor(math.log10(size)))
    return f"{float(value):.{decimals}f} ± {size:.{decimals}f}"
