"""Reading a text file as people really save one."""

import codecs
import re
from pathlib import Path

from mlmc_dist.core.errors import JobError

_MOST_BYTES = 2**22

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A text file in whichever encoding it was saved, with plain line ends and spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise JobError(f"it cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > _MOST_BYTES:
        raise JobError(f"it is larger than {_MOST_BYTES // 2**20} MB. Check the path.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Keys and choices are ASCII, so bytes of a legacy code page can only matter in a comment.
    text = raw.decode(encoding, errors="replace").removesuffix("\x1a")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ")
