"""Timing whole processes."""

import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

AS_INSTALLED = {"PYTHONDONTWRITEBYTECODE": ""}  # pip would have compiled the source


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    output: str

    @property
    def result(self):
        return json.loads(self.output)


def python(*arguments, cores=None, environment=None):
    """Wall time and peak memory of a Python process, held to the first `cores` cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env={**os.environ, **AS_INSTALLED, **(environment or {})},
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return Measured(time.perf_counter() - start, usage.ru_maxrss / 1024, output)


def run(job, *arguments, changes=None, **options):
    settings = [f"--set={key}={value}" for key, value in (changes or {}).items()]
    return python("-m", "mlmc_dist", "run", job, "--json", *settings, *arguments, **options)
