"""A command, and a function in a file beside the job, on three real nodes."""

import json

import pytest

import mlmc_dist as md
from tests.runtime.watching import running
from tests.samplers.solvers import PYTHON, decaying, few, solver_job
from tests.slurm.test_nodes import NODES, nodes  # noqa: F401
from tests.support import CLI, solve

pytestmark = pytest.mark.nodes

# It is slow until every node has had a sample.
SOLVER = """
import json, os, sys, time

def solve(level, z):
    solved = os.path.join(os.path.dirname(__file__), "solved")
    open(os.path.join(solved, os.uname().nodename), "w").close()
    time.sleep(0.5 * (len(os.listdir(solved)) < 3))
    return z[0] + 0.3 * 4.0**-level * (1 + z[1])

if __name__ == "__main__":
    asked = json.load(sys.stdin)
    print(solve(asked["level"], asked["inputs"]))
"""
WAYS = {
    "command": f"command = {json.dumps([*PYTHON, 'solver.py'])}",
    "function": 'function = "solver.py:solve"',
}


@pytest.mark.parametrize("way", WAYS)
def test_every_node_runs_the_solver_for_the_local_bits(nodes, way):  # noqa: F811
    (nodes.folder / "job/solved").mkdir(parents=True)
    (nodes.folder / "job/solver.py").write_text(SOLVER)
    (nodes.folder / "job/job.toml").write_text(
        f'[model]\nkind = "solver"\n{WAYS[way]}\ninputs = 2\ncosts = [1, 4, 16]\n'
        '[method]\nkind = "mc"\nsteps = 1\nsamples = 100'
    )
    run = [*CLI, "run", "job/job.toml", "--store", "run.zarr", "--cluster=allocation"]
    with running("salloc", "--no-kill", "--nodes=3", *run, program=nodes.login) as driver:
        errors = driver.communicate(timeout=400)[1]
    assert driver.returncode == 0, errors
    assert sorted(path.name for path in (nodes.folder / "job/solved").iterdir()) == NODES
    assert md.open("run.zarr")["value"] == solve(solver_job(few(100), function=decaying))["value"]
    nodes.assert_clean()
