"""Finding a job wherever the user has it: an object, a dict, a file, or an example's name."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.examples import examples
from mlmc_dist.core.functions.named import read_afresh
from mlmc_dist.core.origin import reading_file, reading_store
from mlmc_dist.core.readers import fold, nearest, show
from mlmc_dist.core.settings import tidy
from mlmc_dist.core.text_files import read_text
from mlmc_dist.job.absent import AbsentJob
from mlmc_dist.job.schema import Job
from mlmc_dist.job.tables import assign

JobSource = Job | Mapping[str, Any] | str | os.PathLike[str]


def load_job(source: JobSource, changes: Mapping[str, Any] | None = None) -> Job:
    """`changes` sets dotted keys, such as "method.rmse"."""
    read_afresh()
    if not isinstance(changes, Mapping | None):
        raise JobError(f'set is {show(changes)}. Give a dict, such as {{"method.rmse": 0.01}}.')
    if isinstance(source, AbsentJob) and changes:
        raise source.needs_code()
    if isinstance(source, Job):
        return _build(source.table(defaults=False), changes) if changes else source
    if isinstance(source, Mapping):
        return _build(source, changes)
    if not isinstance(source, str | os.PathLike):
        remedy = "Give a Job, a dict, a file's path or an example's name."
        raise JobError(f"{show(source)} is not a job. {remedy}")
    path = _find(os.fspath(source))
    try:
        with reading_file(path):
            return _build(_parse(read_text(path)), changes)
    except JobError as error:
        raise JobError(f"{os.fspath(source)}: {error}") from None


def read_stored(table: Mapping[str, Any]) -> Job:
    """A store's job. Whoever wrote the store, nothing that it names is imported or run."""
    with reading_store():
        return AbsentJob.of(table) if "parts" in table else Job(**table)


def parse_changes(settings: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is read as TOML or else as text, and `none` removes the key."""
    changes: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            remedy = "Write KEY=VALUE, such as method.rmse=0.01."
            raise JobError(f"--set is {show(setting)}, which sets nothing. {remedy}")
        changes[key.replace('"', "")] = _value(text)
    return changes


def _value(text: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        (value,) = tomllib.loads(f"value = {text}").values()
        return value
    if re.fullmatch(r"\[[^][{}\"']*\]", text):  # a list, whose quotes the shell may have taken
        return [_value(entry.strip()) for entry in text[1:-1].split(",")]
    return None if fold(text) == "none" else text


def _build(table: Mapping[str, Any], changes: Mapping[str, Any] | None) -> Job:
    job = Job(**assign(table, changes or {}))
    for key in tidy(changes or {}, ""):
        if key in (job.grid or {}):
            raise JobError(f"{key} is set, but the grid decides it. Set grid.{key} instead.")
    return job


def _find(name: str) -> Path:
    path, shipped = Path(os.path.expanduser(name)), examples()
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if fold(name) in shipped:
        return shipped[fold(name)]
    if os.path.isdir(path):
        raise JobError(f"{name} is a folder, not a job. To continue a store, use resume.")
    raise JobError(f"{name} is neither a file nor an example. {nearest(name, shipped)}")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise JobError("its lists are nested too deeply. Check its brackets.") from None
    except ValueError as error:
        lines = text.split("\n")
        place = re.search(r"at line (\d+)", str(error))
        line = (lines[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]).strip()
        remedy = "Write key = value, with text and percentages in straight quotes."
        if re.search(r"=\s*[-+]?\d+,\d", line):
            remedy = "Write numbers with a decimal point, and no comma."
        elif line.startswith("```"):
            remedy = "Remove the lines with ```, which belong to Markdown."
        raise JobError(f"{show(line)} is not valid TOML: {error}. {remedy}") from None
