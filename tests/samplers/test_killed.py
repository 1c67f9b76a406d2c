import collections
import signal
import subprocess

import mlmc_dist as md
from tests.samplers.solvers import decaying, solver_job, wait_for
from tests.support import CLI, solve

# The first evaluation of level 1 hangs until there is a file "go".
SOLVER = """
import os, pathlib, time

def solve(level, z):
    here = pathlib.Path(__file__).parent
    try:
        if level == 1:
            os.mkdir(here / "hung")
            while not (here / "go").exists():
                time.sleep(0.05)
    except FileExistsError:
        pass
    with open(here / "log", "a") as log:
        log.write(f"{level} {z[0]!r}\\n")
    return z[0] + 0.3 * 4.0**-level * (1 + z[1])
"""
JOB = """
model = { kind = "solver", function = "solver.py:solve", inputs = 2, costs = [1, 4] }
method = { kind = "convergence", finest_level = 1, samples = 20 }
"""


def test_a_kill_loses_no_finished_sample_although_an_earlier_one_is_slow(tmp_path, client):
    (tmp_path / "solver.py").write_text(SOLVER)
    (job := tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "two.yaml").write_text("jobqueue: {local: {cores: 2, processes: 1}}")
    store, words = tmp_path / "s", ["run", job, "--cluster", tmp_path / "two.yaml", "--store"]

    def is_saved():
        try:
            return md.open(store)["cost"] == 20 * 1 + 19 * 5
        except (md.StoreError, md.JobError):
            return False

    with subprocess.Popen([*CLI, *words, store], stderr=subprocess.DEVNULL) as run:
        try:
            wait_for(is_saved)
        finally:
            run.send_signal(signal.SIGKILL)
    (tmp_path / "go").touch()
    resumed = md.run(job, store, client=client)

    fine = [line for line in (tmp_path / "log").read_text().splitlines() if line.startswith("1")]
    assert len(collections.Counter(fine)) == 20
    assert len(fine) <= 21  # the hung one may end, if its worker has not yet missed the driver
    method = {"kind": "convergence", "finest_level": 1, "samples": 20}
    assert resumed["value"] == solve(solver_job(method, function=decaying, costs=[1, 4]))["value"]
