"""The `jobqueue.slurm` and `jobqueue.local` tables of a cluster file, in dask-jobqueue's keys."""

import re
import shlex
import socket
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import psutil
from dask.utils import parse_bytes, parse_timedelta
from pydantic import Field, PlainValidator

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import Ambiguous, count, flag, is_list, nearest, show
from mlmc_dist.core.settings import Settings, tidy

_RENAMED = {
    "project": "account",
    "extra": "worker_extra_args",
    "env_extra": "job_script_prologue",
    "job_extra": "job_extra_directives",
    "header_skip": "job_directives_skip",
}
_OWN_FLAGS = ("--name", "--worker-class", "--protocol", "--tls-", "--scheduler-file")
_LEAST_MEMORY = 2**27


def read_address(value: Any) -> str:
    found = re.fullmatch(r"(\w+://)?([\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})/?", str(value).strip())
    if not found or int(found[3]) >= 2**16:
        raise Ambiguous("which is no address. Write one such as tcp://127.0.0.1:8786.")
    if (scheme := (found[1] or "").lower()).startswith("http"):
        raise Ambiguous("which is a web page. Give the scheduler's tcp:// or tls:// address.")
    return f"{scheme}{found[2]}:{found[3]}"


def _line(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("but must be text")
    if not (text := str(value).strip()).isprintable():
        raise ValueError("but must be one line")
    return text


def _word(value: Any) -> str:
    """sbatch reads a backslash as an escape, even between quotes."""
    if not (text := _line(value)) or re.search(r"[\\“”‘’�]", text):
        raise ValueError("but must be plain text, with no backslash or curly quotes")
    return text


def _entries(value: Any) -> list[Any]:
    return [one for one in (value if is_list(value) else [value]) if one is not None]


def _lines(value: Any) -> tuple[str, ...]:
    return tuple(map(_line, _entries(value)))


def _commands(value: Any) -> tuple[str, ...]:
    if not all(isinstance(one, str) for one in _entries(value)):
        raise ValueError("but must be a list of commands, each in quotes if it has a colon")
    return tuple(_entries(value))


def _words(value: Any) -> tuple[str, ...]:
    try:
        return tuple(word for line in _lines(value) for word in shlex.split(line))
    except ValueError:
        raise ValueError("but must be a list of arguments, with every quote closed") from None


def _memory(value: Any) -> str:
    text = _line(value)
    try:
        size = 0 if "," in text else parse_bytes(text)
    except (ValueError, OverflowError):
        size = 0
    if size < _LEAST_MEMORY:
        raise ValueError("but must be a size with its unit, and enough for Python")
    return text


def _walltime(value: Any) -> str:
    if not re.fullmatch(r"(?i)(\d+-)?\d+(:\d+){0,2}|unlimited|infinite", text := _line(value)):
        raise ValueError("which SLURM does not read as a time")
    return text


def _seconds(value: Any) -> float:
    try:
        seconds = float(parse_timedelta(_line(value)))
    except (ValueError, KeyError, IndexError):
        seconds = 0
    if not 1 <= seconds < 1e9:
        raise ValueError("but must be a time of a second or more")
    return seconds


def _shebang(value: Any) -> str:
    if not (text := _line(value)).startswith("#!") or re.search(r"csh|fish", text):
        raise ValueError("but must name a POSIX shell")
    return text


def interfaces() -> dict[str, str]:
    """This machine's IPv4 addresses, by interface."""
    return {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in reversed(addresses)
        if address.family == socket.AF_INET
    }


Count = Annotated[int, PlainValidator(count(1, 2**16))]
Word = Annotated[str, PlainValidator(_word)]
Lines = Annotated[tuple[str, ...], PlainValidator(_lines)]
Seconds = Annotated[float, PlainValidator(_seconds)]


class Section(Settings):
    """Its messages spell keys with hyphens, as Dask does."""

    @classmethod
    def knows(cls, key: str) -> bool:
        return key.replace("-", "_") in {*cls.model_fields, *_RENAMED}

    @classmethod
    def _key(cls, name: str) -> str:
        return f"{cls.section}.{name.replace('_', '-')}"

    @classmethod
    def _unknown(cls, name: str, value: Any) -> JobError:
        remedy = nearest(name, cls.model_fields).replace("_", "-")
        return JobError(f"{cls._key(name)} is {show(value)}, but there is no such key. {remedy}")


class Local(Section):
    section: ClassVar[str] = "jobqueue.local"

    cores: Count | None = Field(default=None, description="the number of cores to use")
    processes: Count | None = Field(default=None, description="the number of processes")

    def __init__(self, /, **values: Any) -> None:
        """dask-jobqueue lists a queue's keys here too, and they mean nothing on one machine."""
        idle = {key for key in values if Slurm.knows(key)} - {*type(self).model_fields}
        super().__init__(**{key: value for key, value in values.items() if key not in idle})


class SchedulerOptions(Section):
    section: ClassVar[str] = "jobqueue.slurm.scheduler-options"

    interface: Word | None = None
    host: Word | None = None
    protocol: Word | None = None
    """Accepted, and not used: `require-encryption` alone can turn TLS off."""
    scheduler_file: Word | None = None
    preload: Lines = ()
    port: Annotated[int, PlainValidator(count(0, 2**16 - 1))] = 0
    contact_address: Annotated[str, PlainValidator(read_address)] | None = None
    dashboard: Annotated[bool, PlainValidator(flag)] = True
    dashboard_address: Word = Field(default=":0", description='a port, such as ":8787"')
    allowed_failures: Annotated[int, PlainValidator(count(0))] | None = None
    worker_ttl: Seconds | None = None
    idle_timeout: Any = None
    """Accepted, and not used: the scheduler ends with the run."""

    def check(self) -> None:
        if not re.fullmatch(r"([\w.-]*:)?\d{1,5}", self.dashboard_address):
            raise self.refusal("dashboard_address", 'which has no port. Write ":8787".')


def _scheduler_options(value: Any) -> SchedulerOptions:
    if not isinstance(value, Mapping):
        raise ValueError("but must be a table")
    return SchedulerOptions(**{str(key): one for key, one in value.items()})


class Slurm(Section):
    section: ClassVar[str] = "jobqueue.slurm"

    name: Word = "mlmc-worker"
    cores: Count = Field(description="the cores of one job, such as 16")
    memory: Annotated[str, PlainValidator(_memory)] = Field(
        description="the memory of one job, such as 8GB"
    )
    processes: Count | None = None
    queue: Word | None = None
    account: Word | None = None
    walltime: Annotated[str, PlainValidator(_walltime)] = Field(
        default="00:30:00", description='hours, minutes and seconds, such as "01:30:00"'
    )
    job_cpu: Count | None = None
    job_mem: Word | None = None
    job_extra_directives: Lines = ()
    job_directives_skip: Lines = ()
    job_script_prologue: Annotated[tuple[str, ...], PlainValidator(_commands)] = ()
    shebang: Annotated[str, PlainValidator(_shebang)] = Field(
        default="#!/usr/bin/env bash", description='"#!/usr/bin/env bash", in quotes'
    )
    python: Word | None = None
    worker_command: Word = "distributed.cli.dask_worker"
    worker_extra_args: Annotated[tuple[str, ...], PlainValidator(_words)] = ()
    interface: Word | None = None
    death_timeout: Seconds = Field(default=60.0, description="seconds, such as 60")
    local_directory: Word | None = None
    log_directory: Word | None = None
    shared_temp_directory: Word | None = None
    scheduler_options: Annotated[SchedulerOptions, PlainValidator(_scheduler_options)] = Field(
        default_factory=SchedulerOptions
    )

    def __init__(self, /, **values: Any) -> None:
        values = {key: one for key, one in tidy(values, self.section).items() if one != ""}
        for old, new in _RENAMED.items():
            if (value := values.pop(old, None)) and not values.get(new):
                values[new] = value
        super().__init__(**values)

    def check(self) -> None:
        if self.processes and self.processes > self.cores:
            remedy = f"Give at most {self.cores}."
            raise self.refusal("processes", f"which is more than the cores of a job. {remedy}")
        for word in self.worker_extra_args:
            if word.startswith(_OWN_FLAGS):
                raise self.refusal("worker_extra_args", f"but the run sets {word}. Remove it.")
        if any(re.match(r"-a|--array", line) for line in self.job_extra_directives):
            remedy = "Remove the array, and give the cores that you want as workers."
            raise self.refusal("job_extra_directives", f"but jobs are replaced singly. {remedy}")
        options, known = self.scheduler_options, interfaces()
        owner = options if options.interface or options.host else self
        if owner.interface and owner.interface not in known:
            remedy = nearest(owner.interface, known)
            raise owner.refusal("interface", f"which this machine does not have. {remedy}")
