"""Where a store lies: at a path, or at a file:// URL."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from mlmc_dist.core.errors import JobError

_URL = re.compile(r"[a-zA-Z][\w+.:-]+://")  # with fsspec's chains, such as simplecache::s3://
_FILE_URL = re.compile(r"(?is)file:(?://(?:localhost)?|(?!//))(/.*)")


def store_path(place: str | os.PathLike[str]) -> Path:
    """Any other URL is refused, since a store needs a file system's locks and renames."""
    text = os.fspath(place)
    if found := _FILE_URL.fullmatch(text):
        return Path(unquote(found[1]))
    if _URL.match(text):
        raise JobError(
            f"{text} is a URL, but only a folder on this machine's file systems will do. Give a "
            "path, or a URL such as file:///data/run.zarr, and copy the folder once it is finished."
        )
    return Path(os.path.expanduser(text))
