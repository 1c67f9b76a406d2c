"""What the processes of a solver's function keep from run to run, and what they hand back."""

import importlib
import os
import sys

import pytest

import mlmc_dist as md
from mlmc_dist.samplers import function
from tests.samplers.solvers import few, is_gone, solver_job, wait_for


def value(solver, **keys):
    result = md.run(solver_job(few(), function=solver, scale=0, **keys), workers=1)
    return float(result["value"])


def process():
    return int(value(lambda level, z: os.getpid()))


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a module of the user's, and imports it."""

    def write(text):
        (tmp_path / "own.py").write_text(text)
        sys.modules.pop("own", None)
        importlib.invalidate_caches()
        return importlib.import_module("own")

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield write
    sys.modules.pop("own", None)


def test_the_next_run_starts_no_process_and_an_unused_one_ends(monkeypatch):
    first = process()
    monkeypatch.setattr(function, "_SPARE_SECONDS", 0.01)
    assert process() == first != os.getpid()
    wait_for(lambda: is_gone(first))


def test_the_points_of_a_grid_share_a_process():
    job = solver_job(few(), function=lambda level, z: os.getpid(), scale=0)
    result = md.run(job | {"grid": {"seed": [1, 2, 3]}}, workers=1)
    assert len(set(result["value"].values)) == 1


def test_the_next_run_sees_another_folder_and_environment(tmp_path, monkeypatch):
    def reading(level, z):
        return float(os.environ["SHIFT"]) + len(os.listdir())

    monkeypatch.chdir(tmp_path)
    for shift in 1, 2:
        monkeypatch.setenv("SHIFT", str(shift))
        assert value(reading) == shift
    (tmp_path / "inner").mkdir()
    monkeypatch.chdir(tmp_path / "inner")
    assert value(reading) == 2


CACHING = """
import functools, os, pathlib

@functools.cache
def data(): return float(pathlib.Path("data").read_text())
def solve(level, z): return {} * data()
"""


def test_the_next_run_sees_an_edit_to_a_module_or_its_data(module, tmp_path):
    own, first = module(CACHING.format(1)), process()
    for number in 1, 2:
        (tmp_path / "data").write_text(str(number))
        assert value(own.solve) == number
    assert value(module(CACHING.format(10)).solve) == 20
    assert process() == first


def test_a_program_that_the_function_left_ends_with_the_run(tmp_path):
    def starting(level, z):
        (tmp_path / str(os.posix_spawnp("sleep", ["sleep", "999"], os.environ))).touch()
        return 1

    assert value(starting) == 1
    assert {is_gone(int(path.name)) for path in tmp_path.iterdir()} == {True}


RECORDING = """
import collections

LOG, SEEN, BY_LEVEL, BOX, COUNT = ["start"], set(), collections.Counter(), [0], 0
MESHES, SIZES, FILE = [], {}, open("log", "a")

def solve(level, z):
    global COUNT
    LOG.append(z[0]); SEEN.add(level); BY_LEVEL[level] += 1; BOX[0] += 1; COUNT += 1
    print(level, file=FILE)
    if not MESHES:
        MESHES.append(8)
    return sum(MESHES) + SIZES.setdefault(level, 1)
"""


def test_a_modules_logs_and_counts_come_back_and_its_caches_do_not(module, client, tmp_path):
    own, calls = module(RECORDING), 20 + 3
    for runs in 1, 2:
        result = md.run(solver_job(few(20), function=own.solve, scale=0), client=client)
        assert float(result["value"]) == 9
        assert own.COUNT == own.BOX[0] == own.BY_LEVEL[0] == len(own.LOG) - 1 == runs * calls
        assert len((tmp_path / "log").read_text().split()) == runs * calls
    assert ({0}, [], {}) == (own.SEEN, own.MESHES, own.SIZES)


HOLDING = """
import threading

class Engine:
    def __init__(self, shift): self.lock, self.shift = threading.Lock(), shift

ENGINE = {}
def solve(level, z):
    with ENGINE.lock: return ENGINE.shift
"""


@pytest.mark.parametrize("at_import", ["None", "Engine(1)", "Engine(5)"])
def test_a_module_may_hold_what_cannot_be_pickled(module, at_import):
    own = module(HOLDING.format(at_import))
    own.ENGINE = own.Engine(5)
    assert value(own.solve) == 5
