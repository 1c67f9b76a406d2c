import os
import shutil
import subprocess
import sys

import pytest

from mlmc_dist.core import kernel_cache
from tests.support import ROOT, cli, settings, strict_json

SCRIPT = """
import numpy as np
from numba.core import event
from mlmc_dist.core.moments import Moments

with event.install_recorder("numba:run_pass") as passes:
    print(Moments.of(np.arange(5.0)).m2, "compiled" if passes.buffer else "loaded")
"""


def start(cache, **variables):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), **variables}
    command = [sys.executable, "-Werror", "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def outcome(process):
    value, how = process.communicate()[0].split()
    assert float(value) == 10
    return how


@pytest.fixture(scope="module")
def raced(tmp_path_factory):
    """A cache that two processes filled at once."""
    folder = tmp_path_factory.mktemp("kernels")
    assert "compiled" in [outcome(process) for process in [start(folder), start(folder)]]
    return folder


def test_a_later_process_compiles_nothing(raced):
    assert outcome(start(raced)) == "loaded"


def test_another_cpu_neither_loads_nor_replaces_these_kernels(raced, tmp_path):
    cache = shutil.copytree(raced, tmp_path / "cache")
    before = {path: path.read_bytes() for path in cache.rglob("*.nb?")}
    assert outcome(start(cache, NUMBA_CPU_NAME="generic")) == "compiled"
    assert before
    assert before == {path: path.read_bytes() for path in before}


def test_torn_files_are_compiled_again(raced, tmp_path):
    cache = shutil.copytree(raced, tmp_path / "cache")
    for path in cache.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert outcome(start(cache)) == "compiled"


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder in it
    assert outcome(start(tmp_path / "file")) == "compiled"


def test_the_key_covers_imported_helpers(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    (tmp_path / "kernel.py").write_text("from mlmc_dist.helper import step\n")
    digests = set()
    for step in (1, 2):
        (tmp_path / "helper.py").write_text(f"step = {step}\n")
        digests.add(kernel_cache.source_digest.__wrapped__("mlmc_dist.kernel"))
    assert len(digests) == 2


def test_kernels_give_the_same_bits_when_just_compiled_and_when_loaded(tmp_path):
    grid = {"grid.method.kind": ["mlmc", "auto"], "method.rmse": 0.02}
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    compiled, loaded = (
        cli("run", "asian-call", *settings(grid), "--json", env=environment) for _ in range(2)
    )
    assert strict_json(compiled.stdout) == strict_json(loaded.stdout)
