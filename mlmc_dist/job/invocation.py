"""The `run` command that carries on a store whose job has functions, since `resume` runs none."""

import contextlib
import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

from mlmc_dist.core.functions import NeedsCode
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.readers import is_list
from mlmc_dist.runtime import store
from mlmc_dist.runtime.checks.notes import noted, renote
from mlmc_dist.runtime.location import store_path

_NOTE = "invocation"


class Invocation(NamedTuple):
    job: str
    """A job file's path, or an example's name."""
    changes: tuple[str, ...] = ()
    """As KEY=VALUE."""

    @classmethod
    def of(cls, job: Any, changes: Sequence[str]) -> Self | None:
        """None for a job that has no file."""
        if not isinstance(job, str | os.PathLike):
            return None
        path = os.path.expanduser(job)
        return cls(os.path.abspath(path) if os.path.isfile(path) else path, tuple(changes))

    @classmethod
    def kept_in(cls, state: RunState) -> Self | None:
        with contextlib.suppress(ValueError, TypeError):
            job, changes = json.loads(noted(state, _NOTE))
            if all(word.isprintable() for word in (job, *changes)) and job[:1] != "-":
                return cls(job, tuple(changes))
        return None

    def keep_in(self, state: RunState) -> None:
        renote(state, _NOTE, json.dumps(self).encode())

    def command(self, path: object, changes: Sequence[str] = (), flags: Sequence[str] = ()) -> str:
        latest = {change.partition("=")[0].strip(): change for change in (*self.changes, *changes)}
        settings = [word for change in latest.values() for word in ("--set", change)]
        return shlex.join(["mlmc-dist", "run", self.job, "--store", str(path), *settings, *flags])


def as_settings(changes: Mapping[str, Any] | None) -> list[str]:
    """As --set takes them."""
    return [f"{key}={_toml(value)}" for key, value in (changes or {}).items()]


@contextlib.contextmanager
def pointing_to_run(
    path: str | os.PathLike[str], changes: Sequence[str], flags: Sequence[str] = ()
) -> Iterator[None]:
    """If the store cannot be resumed without its code, say what will resume it."""
    try:
        yield
    except NeedsCode as refusal:
        kept = Invocation.kept_in(store.read(store_path(path)).checkpoint.state)
        command = (kept or Invocation("JOB.toml")).command(os.fspath(path), changes, flags)
        lead = "Or, with the job's file:" if kept is None else "Or run:"
        raise NeedsCode(f"{refusal} {lead}\n  {command}") from None


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{json.dumps(key)} = {_toml(x)}' for key, x in value.items())}}}"
    if is_list(value):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    return "none" if value is None else str(value)
