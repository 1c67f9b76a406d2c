"""These tests submit and cancel real jobs, so they run only on a one-node SLURM given to them."""

import json
import os
import subprocess

import pytest

from tests.runtime.watching import until

# Each worker leaves a mark once it has finished a task, and may expire as --lifetime makes it.
PRELOAD = """
import os, pathlib
from distributed import WorkerPlugin
from tests.paced import pace

class Witness(WorkerPlugin):
    def setup(self, worker):
        self.worker, self.done = worker, 0

    def transition(self, key, start, finish, **details):
        if finish == "memory":
            pathlib.Path("worked", os.environ["SLURM_JOB_ID"]).touch()
            self.done += 1
            if self.done == int(os.environ.get("EXPIRE_AFTER", 0)):
                self.worker.loop.add_callback(self.worker.close_gracefully)

async def dask_setup(worker):
    pace(float(os.environ.get("PAUSE", 0)))
    await worker.plugin_add(Witness())
"""


class Site:
    """A folder that the driver and the node share, and the queue as a user sees it."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "worked").mkdir()
        (folder / "witness.py").write_text(PRELOAD)

    def file(self, distributed=None, **keys):
        section = {"cores": 1, "memory": "1GB", "interface": "lo", "log_directory": "the logs"}
        section["worker_extra_args"] = ["--preload", "witness.py"]
        path = self.folder / "cluster.yaml"
        others = {"distributed": distributed} if distributed else {}
        path.write_text(json.dumps({"jobqueue": {"slurm": {**section, **keys}}, **others}))
        return path

    def command(self, *words):
        return subprocess.check_output(words, text=True).strip()

    def queue(self, *options):
        return self.command("squeue", "--noheader", "--format=%i", *options).split()

    def state(self, job):
        return self.command("squeue", "--noheader", "--states=all", "--format=%T", "-j", job)

    def worked(self):
        return sorted(path.name for path in (self.folder / "worked").iterdir())

    def keys(self):
        return list(self.folder.glob("*.pem"))

    def await_workers(self, count):
        def registered():
            logs = (self.folder / "the logs").glob("*.log")
            return sum(log.read_text().count("Registered to") for log in logs)

        until(lambda: registered() >= count)

    def assert_clean(self):
        until(lambda: not self.queue())
        assert not self.keys()


@pytest.fixture
def site(tmp_path, monkeypatch, pytestconfig):
    if not os.environ.get("MLMC_DIST_TEST_SLURM"):
        pytest.skip("needs MLMC_DIST_TEST_SLURM=1 and a SLURM of its own, as .ci/run starts")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    site = Site(tmp_path)
    assert not site.queue(), "this SLURM is in use"
    yield site
    if left := site.queue():
        site.command("scancel", *left)
        until(lambda: not site.queue())
