"""Reading a cluster file: Dask's own YAML, as people type it, with every misspelt key named."""

import difflib
import os
import re
from collections.abc import Collection, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask.config
import yaml

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import flag, fold, nearest, number, show
from mlmc_dist.core.text_files import read_text
from mlmc_dist.runtime.clusters.sections import Local, Section, Slurm, read_address
from mlmc_dist.runtime.clusters.verbatim import VerbatimLoader, configured

Kind = TypeVar("Kind", bound=Section)

_OTHER_QUEUES = ("htcondor", "lsf", "moab", "oar", "pbs", "sge")
_TOP_KEYS = ("jobqueue", "scheduler-address", "logging")
_OPEN_TABLES = ("environ", "default-task-durations", "bokeh-application")  # of the user's own keys
_TLS_FILES = ("ca-file", "cert", "key")


class ClusterFile(NamedTuple):
    target: Local | Slurm | str
    """This machine, a queue, or a scheduler's address."""
    settings: Mapping[str, Any]
    """The rest of the file, for Dask."""


def read_cluster_file(path: Path) -> ClusterFile:
    table = _keyed(_parse(text := read_text(path), _Loader), "")
    if "address" in table and table.keys().isdisjoint(_TOP_KEYS):  # `dask scheduler` wrote it
        return ClusterFile(_read_scheduler(table["address"], "address"), {})
    known = {**dask.config.merge(*dask.config.defaults), **dict.fromkeys(_TOP_KEYS)}
    settings = _checked(table, known, "")
    settings.pop("jobqueue", None)
    if (address := settings.pop("scheduler-address", None)) is None:
        queues = _keyed(_parse(text, VerbatimLoader), "").get("jobqueue")
        return ClusterFile(_choose(_keyed(queues or {}, "jobqueue")), settings)
    return ClusterFile(_read_scheduler(address, "scheduler-address"), settings)


def _read_scheduler(address: Any, key: str) -> str:
    try:
        return read_address(address)
    except ValueError as error:
        raise JobError(f"{key} is {show(address)}, {error}") from None


def _choose(queues: Mapping[str, Any]) -> Local | Slurm:
    """A site's file may have a section for every queue, so SLURM's counts first if it is filled."""
    for name in queues:
        if name not in _OTHER_QUEUES and not _is_custom(queues[name], name):
            _check_spelling(name, ("slurm", "local"), queues[name], "jobqueue.")
    slurm, local = (_keyed(queues.get(x) or {}, f"jobqueue.{x}") for x in ("slurm", "local"))
    if "slurm" in queues and (slurm.get("cores") or not local.get("cores")):
        return _section(Slurm, slurm)
    if "local" in queues:
        return _section(Local, local)
    if queues:
        raise JobError(
            f"jobqueue has {', '.join(queues)}, and only slurm and local can be started here. "
            "Start that cluster with dask-jobqueue, and give its scheduler's address."
        )
    raise JobError(
        "it names no cluster. Give jobqueue.slurm, jobqueue.local or scheduler-address; "
        "`mlmc-dist clusters` lists files to start from."
    )


def _is_custom(section: Any, name: str) -> bool:
    """Such as slurm-gpu, which dask-jobqueue reads when it is given that `config_name`."""
    return isinstance(section, Mapping) and name.startswith(("slurm-", "local-"))


def _section(kind: type[Kind], table: Mapping[str, Any]) -> Kind:
    """As in dask-jobqueue, the user's own Dask configuration gives what the file leaves out."""
    given = {key: value for key, value in table.items() if value is not None}
    return kind(**{**standing_keys(kind), **given})


def standing_keys(kind: type[Section]) -> dict[str, Any]:
    """Those of this section in the user's own Dask configuration."""
    standing = _keyed(configured(kind.section) or {}, kind.section)
    return {key: value for key, value in standing.items() if kind.knows(key)}


def _checked(table: Mapping[str, Any], known: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """A key unlike any of Dask's is let through, since other tools share these files."""
    known, checked = {_fold(key): value for key, value in known.items()}, {}
    for key, value in table.items():
        where, default = prefix + key, known.get(key)
        if key not in known and where not in dask.config.deprecations:
            _check_spelling(key, known, value, prefix)
        if isinstance(default, Mapping) and default and not key.endswith(_OPEN_TABLES):
            value = _checked(_keyed(value or {}, where), default, f"{where}.")
        elif ".tls." in where and key in _TLS_FILES and value is not None:
            value = value if "-----BEGIN" in str(value) else _existing(value, where)
        elif isinstance(default, bool) or key == "require-encryption":
            value = _read(flag, value, where)
        elif isinstance(default, int) and not isinstance(value, int | float):
            value = _read(lambda text: int(number()(text)), value, where)
        checked[key] = value
    return checked


def _read(reader: Any, value: Any, where: str) -> Any:
    try:
        return None if value is None else reader(value)
    except ValueError as error:
        if not _is_plain(where):
            return value
        raise JobError(f"{where} is {show(value)}, {error}. Correct it, or remove it.") from None


def _is_plain(where: str) -> bool:
    """Whether Dask's schema allows only a flag or a number. A default of false may also be lz4."""
    try:
        schema = resources.files("distributed").joinpath("distributed-schema.yaml").read_bytes()
    except OSError:
        return False
    entry = yaml.safe_load(schema)
    for key in where.split("."):
        entry = entry.get("properties", {}).get(key, {})
    kinds = entry.get("type", "string")
    return "string" not in kinds


def _check_spelling(key: str, known: Collection[str], value: Any, prefix: str) -> None:
    shown = "a table" if isinstance(value, Mapping) else show(value)
    if key in known:
        return
    if difflib.get_close_matches(key, known, cutoff=0.75):
        raise JobError(f"{prefix}{key} is {shown}, but Dask has no such key. {nearest(key, known)}")
    if prefix in ("", "jobqueue.") and (Slurm.knows(key) or key in ("slurm", "local")):
        home = "jobqueue" if key in ("slurm", "local") else "jobqueue.slurm or jobqueue.local"
        raise JobError(f"{prefix}{key} is {shown}, but is out of place. Indent it under {home}.")


def _existing(value: Any, where: str) -> str:
    path = os.path.abspath(os.path.expanduser(os.path.expandvars(str(value).strip())))
    if not os.path.isfile(path):
        raise JobError(f"{where} is {show(value)}, which is no file. Check the path.")
    return path


def _fold(key: Any) -> str:
    return fold(str(key)).replace("_", "-")


def _keyed(table: Any, where: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise JobError(
            f"{where or 'its content'} is {show(table)}, but must be a table. "
            "Write `key: value` lines, with a space after each colon."
        )
    return {_fold(key): value for key, value in table.items()}


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """It reads values as Dask does, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            name, line = _fold(key.value), key.start_mark.line + 1
            if name in lines:
                raise JobError(f"{name} is on both lines {lines[name]} and {line}. Remove one.")
            lines[name] = line
        return super().construct_mapping(node, deep)


def _parse(text: str, loader: type[yaml.SafeLoader]) -> Any:
    text = re.sub(r"(?m)[ \t]+$", "", text)
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(4), text)
    try:
        return yaml.load(text, loader) or {}
    except JobError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, lines = getattr(error, "problem_mark", None), text.split("\n")
        place = f"line {mark.line + 1}, {show(lines[mark.line].strip())}," if mark else "it"
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise JobError(
            f"{place} is not valid YAML: {problem}. "
            "Write `key: value`, and indent the keys of a table alike."
        ) from None
