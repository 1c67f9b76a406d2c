"""Calling SLURM's commands, and reading the times that they print."""

import math
import os
import re
import subprocess
from collections.abc import Collection

from mlmc_dist.runtime.clusters.fleet import Refused, Unanswered

_COMMAND_SECONDS = 60
_RETIRE_SECONDS = 60  # before the wall time, or a quarter of it if that is less
_FILTERS = ("SQUEUE_", "SCANCEL_")  # a user's defaults for these could hide the run's jobs
_NO_ANSWER = re.compile(r"(?i)timed out|zero bytes|temporarily|(send|receive) failure")


def call(command: list[str], without: Collection[str] = ()) -> str:
    """Its output. It does not see the environment variables in `without`."""
    hidden = {*without, *(key for key in os.environ if key.startswith(_FILTERS))}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            env={key: value for key, value in os.environ.items() if key not in hidden},
            start_new_session=True,  # Ctrl-C must not come between a submission and its id
        )
    except subprocess.TimeoutExpired as error:
        raise Unanswered(f"{command[0]} gave no answer for {_COMMAND_SECONDS} s.") from error
    except OSError as error:
        raise Refused(f"{command[0]} failed: {error}") from error
    if done.returncode:
        message = done.stderr.strip() or done.stdout.strip()
        if _NO_ANSWER.search(message):
            raise Unanswered(f"SLURM did not answer: {message}")
        raise Refused(f"SLURM refused: {message}")
    return done.stdout


def host_names(nodes: str) -> list[str]:
    """From SLURM's short form, such as n[1-3]."""
    return call(["scontrol", "show", "hostnames", nodes]).split()


def seconds_to_retire(left: str, limit: str) -> float:
    """Until a job should stop work, from squeue's time left and time limit."""
    return _seconds(left) - min(_RETIRE_SECONDS, _seconds(limit) / 4)


def _seconds(text: str) -> float:
    """squeue's [[days-]hours:]minutes:seconds. Any word, such as UNLIMITED, sets no limit."""
    if not re.fullmatch(r"[\d:-]+", text):
        return math.inf
    parts = reversed(re.split("[:-]", text))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
