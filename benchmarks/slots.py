"""Do long evaluations keep 32 slots busy, what does kill -9 lose, and does a vector fill memory?

python -m benchmarks.slots [--rmse 0.015] [function | command | kill | memory ...]

An evaluation sleeps 0.05 s × 4^level, on four levels. Each case is a whole `mlmc-dist run` with a
store. "Busy" is the time asleep over 32 times that of the whole command, start-up included.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mlmc_dist as md

SLOTS = 32
UNIT = 0.05
KILL_AFTER = 12.0  # seconds from the first evaluation

SOLVER = f"""
import time

def solve(level, z):
    time.sleep({UNIT} * 4**level)
    with open("log", "a") as log:
        log.write(f"{{level}}\\n")
    return z[0] + 0.3 * 4.0**-level * (1 + z[1])
"""
FIELD = """
import numpy as np

def solve(level, z, x=np.linspace(0, 1, 10_000)):
    return z[0] * x + 4.0**-level * z[1]
"""
VECTOR_SAMPLES = 500, 8000, 32_000, 128_000
PROGRAM = f"""
($level, $a, $b) = <STDIN> =~ /(-?\\d[\\d.e+-]*)/g;
select(undef, undef, undef, {UNIT} * 4**$level);
open(LOG, ">>", $ARGV[0]); print LOG "$level\\n";
printf "%.17g\\n", $a + 0.3 * 4**-$level * (1 + $b);
"""


def start(folder: Path, rmse: float, is_command: bool = False) -> subprocess.Popen:
    command = ["perl", "-e", PROGRAM, str(folder / "log")]
    how = f"command = {json.dumps(command)}" if is_command else 'function = "solver.py:solve"'
    (folder / "solver.py").write_text(SOLVER)
    (folder / "job.toml").write_text(
        f'[model]\nkind = "solver"\n{how}\ninputs = 2\ncosts = [1, 4, 16, 64]\n'
        f'[method]\nkind = "mlmc"\nrmse = {rmse}'
    )
    (folder / "slots.yaml").write_text(f"jobqueue: {{local: {{cores: {SLOTS}, processes: 1}}}}")
    return launch(folder, "--store", "run.zarr", "--cluster", "slots.yaml")


def launch(folder: Path, *options: str) -> subprocess.Popen:
    words = [sys.executable, "-m", "mlmc_dist", "run", "job.toml", *options]
    return subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def busy(folder: Path, rmse: float, is_command: bool = False) -> str:
    began = time.time()
    assert start(folder, rmse, is_command).wait() == 0
    whole, levels = time.time() - began, np.loadtxt(folder / "log")
    asleep = UNIT * (4**levels).sum()
    checks = (4**levels).sum() - float(md.open(folder / "run.zarr")["cost"])
    return (
        f"{asleep / SLOTS / whole:.0%} busy over {whole:.1f} s; "
        f"{len(levels):,} evaluations, of which {checks:.0f} for checks"
    )


def kill(folder: Path, rmse: float) -> str:
    with start(folder, rmse) as run:
        while not (folder / "log").exists():
            time.sleep(0.05)
        time.sleep(KILL_AFTER)
        run.send_signal(signal.SIGKILL)
    finished = (4 ** np.loadtxt(folder / "log")).sum()
    lost = finished - float(md.open(folder / "run.zarr")["cost"])
    return (
        f"killed after {KILL_AFTER:.0f} s: {lost:.0f} of the {finished:.0f} in finished "
        f"evaluations were lost, or {lost * UNIT / SLOTS:.1f} s of the slots' work"
    )


def memory(folder: Path, rmse: float) -> str:
    (folder / "field.py").write_text(FIELD)
    peaks = []
    for samples in VECTOR_SAMPLES:
        (folder / "job.toml").write_text(
            'model = {kind = "solver", function = "field.py:solve", inputs = 2, costs = [1, 4]}\n'
            f'method = {{kind = "convergence", finest_level = 1, samples = {samples // 2}}}'
        )
        _, status, usage = os.wait4(launch(folder, "--store", f"{samples}.zarr").pid, 0)
        assert status == 0
        peaks.append(f"{usage.ru_maxrss // 1024} MB at {samples:,} samples")
    return f"10,000 values: the largest process peaks at {', '.join(peaks)}"


CASES = {
    "function": busy,
    "command": lambda *given: busy(*given, is_command=True),
    "kill": kill,
    "memory": memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rmse", type=float, default=0.015)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    options = parser.parse_args()
    print("| Case | Result |\n|---|---|")
    for name in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"| {name} | {CASES[name](Path(scratch), options.rmse)} |", flush=True)
