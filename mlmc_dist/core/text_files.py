"""Reading a text file as people really save one."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import is_number

_MOST_BYTES = 2**22

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A job or the like, with plain line ends and spaces."""
    return decoded(read_bytes(path)).replace("\xa0", " ")


def read_bytes(path: Path, most: int = _MOST_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise JobError(f"it cannot be read ({cause}). Check the path.") from None
    if len(raw) > most:
        raise JobError(f"it is larger than {most // 2**20} MB. Check the path.")
    return raw


def decoded(raw: bytes) -> str:
    """In whichever encoding it was saved, with plain line ends.

    What is neither marked nor valid UTF-8 is taken for Windows' Western code page.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    elif is_legacy(raw):
        encoding = "cp1252"
    return re.sub(r"\r+\n?", "\n", raw.decode(encoding, errors="replace").removesuffix("\x1a"))


def is_legacy(raw: bytes) -> bool:
    """Whether it is in a code page, and not in a form of Unicode."""
    if raw.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS))) or b"\0" in raw[:2]:
        return False
    try:
        raw.decode()
    except UnicodeDecodeError:
        return True
    return False


def text(value: Any) -> str:
    """A reader of names. One that is all digits may have come as a number.

    Names that look alike are made alike, whatever their spaces and their form of accents.
    """
    if is_number(value) and abs(value) < 2**63 and value == int(value):
        return str(int(value))
    if not isinstance(value, str):
        raise ValueError("but must be text")
    return unicodedata.normalize("NFC", value).replace("\xa0", " ").strip()
