"""A store as `kill -9` would leave it before each file operation, and midway through a write."""

import os
import shutil
import sys
import warnings

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.writer import Writer
from tests.runtime.watching import contents
from tests.support import job

FIRST, SECOND = (job(kind="mc", steps=2, rmse=rmse) for rmse in (0.3, 0.1))
OPERATIONS = {"open", "os.mkdir", "os.remove", "os.rename", "os.rmdir"}


class Camera:
    """Python's audit hook reports every file operation, whichever code makes it."""

    folder = None

    def __init__(self):
        sys.addaudithook(self._hear)

    def film(self, folder, action):
        self.states, self._writing, self.folder = [], None, folder
        try:
            action()
            self._shoot()
        finally:
            self.folder = None
        return self.states

    def _hear(self, event, arguments):
        if self.folder and event in OPERATIONS:
            if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
                return
            self._shoot()
            self._writing = str(arguments[0]) if event == "open" else None

    def _shoot(self):
        folder, self.folder = self.folder, None
        state = contents(folder)
        name = self._writing and os.path.relpath(self._writing, folder)
        torn = [{**state, name: state[name][: len(state[name]) // 2]}] if state.get(name) else []
        self.states += [one for one in (*torn, state) if one not in self.states[-2:]]
        self.folder = folder


@pytest.fixture(scope="module")
def camera():
    return Camera()


def lay_out(state, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, content in state.items():
        (folder / name).mkdir() if content is None else (folder / name).write_bytes(content)
    return folder / "run.zarr"


@pytest.mark.parametrize("existing", [False, True], ids=["new folder", "empty folder"])
def test_a_crash_anywhere_in_a_checkpoint_resumes_to_the_same_result(
    camera, client, tmp_path, existing
):
    execution = Execution(load_job(FIRST))
    agenda = Agenda(execution.job.study().lanes, execution.state)
    path = tmp_path / "live" / "run.zarr"
    (path if existing else path.parent).mkdir(parents=True)

    def checkpoint():
        with Writer.hold(path, execution.job.stored()) as (writer, _):
            for _ in range(0 if existing else 2):
                (piece,) = agenda.take(0)
                piece.record(piece.work())
                writer.save(execution.state)

    states, expected = camera.film(path.parent, checkpoint), md.run(FIRST, client=client)
    assert len(states) > 12
    # No run looks in the hidden folder where a store is built, so one such state stands for all.
    hidden = [state for state in states if "run.zarr" not in state]
    for state in hidden[-1:] + states[len(hidden) :]:
        resumed = md.run(FIRST, lay_out(state, tmp_path / "crashed"), client=client)
        xr.testing.assert_equal(resumed, expected)


def test_a_crash_anywhere_in_replacing_a_result_shows_no_wrong_number(camera, client, tmp_path):
    path = tmp_path / "live" / "run.zarr"
    first = md.run(FIRST, path, client=client)
    states = camera.film(path.parent, lambda: md.run(SECOND, path, client=client))
    second = md.open(path)
    assert first["price"] != second["price"]

    # No reader looks in the stage, so states that differ only there are alike to them all.
    seen = {repr({k: v for k, v in one.items() if "/stage/" not in k}): one for one in states}
    assert len(seen) > 2 * len(second.variables)
    for position, state in enumerate(seen.values()):
        crashed = lay_out(state, tmp_path / "crashed")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            plain = xr.open_zarr(crashed, chunks=None).load()
        if plain.attrs["status"] == "unfinished":
            assert not plain.variables
        else:
            assert plain.identical(first) or plain.identical(second)
        if position % 8 == 0 or position > len(seen) - 6:
            xr.testing.assert_identical(md.run(SECOND, crashed, client=client), second)
