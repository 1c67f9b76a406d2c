import json
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime import checkpoint, store
from mlmc_dist.runtime.store import SLOTS
from mlmc_dist.runtime.writer import Writer
from tests.runtime.watching import contents, saved_cost
from tests.support import job

JOB = job(kind="mlmc", rmse=0.1)
HARMS = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "altered": lambda path: path.write_bytes(flipped(path.read_bytes())),
    "missing": lambda path: path.unlink(),
}


def flipped(content, at=None):
    at = len(content) // 2 if at is None else at
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "run.zarr"
    return path, md.run(JOB, path, client=client)


@pytest.fixture
def result(original):
    return original[1]


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run.zarr")


def test_plain_xarray_reads_a_finished_store(path, result):
    script = (
        "import pickle, sys, xarray\n"
        "data = xarray.open_zarr(sys.argv[1]).load()\n"
        "assert 'mlmc_dist' not in sys.modules\n"
        "sys.stdout.buffer.write(pickle.dumps(data))"
    )
    done = subprocess.run([sys.executable, "-Werror", "-c", script, path], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    xr.testing.assert_identical(pickle.loads(done.stdout), result)
    assert result.attrs["format_version"] == 2
    assert json.loads(result.attrs["job"])["method"]["rmse"] == 0.1
    assert json.loads(result.attrs["versions"])["mlmc_dist"] == md.__version__


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_any_file_is_noticed_and_changes_no_number(path, result, harm):
    whole = store.read(path).checkpoint
    for name in [*whole.published, *SLOTS]:
        content = (path / name).read_bytes()
        HARMS[harm](path / name)
        if name in SLOTS or name.startswith(("price/", "zarr.json")):
            opened = md.open(path)
            xr.testing.assert_equal(opened, result)
            assert "damaged" in opened.attrs["warnings"] or "missing" in opened.attrs["warnings"]
        assert name in SLOTS or store._read_result(path, whole.published) is None
        (path / name).write_bytes(content)


@pytest.mark.parametrize("name", ["price/c", SLOTS[0], SLOTS[1]])
def test_resuming_repairs_a_store(client, path, result, name):
    HARMS["altered"](path / name)
    assert "damaged" in md.resume(path, client=client).attrs["warnings"]
    xr.testing.assert_identical(md.open(path), result)


@pytest.mark.parametrize("harm", HARMS)
def test_with_both_checkpoints_harmed_nothing_is_priced_or_overwritten(client, path, harm):
    for slot in SLOTS:
        HARMS[harm](path / slot)
    before = contents(path)
    for attempt in (lambda: md.open(path), lambda: md.run(JOB, path, client=client)):
        with pytest.raises(md.StoreError, match="beyond repair"):
            attempt()
    assert contents(path) == before


def test_a_damaged_newer_checkpoint_falls_back_on_the_older(client, path, result, tmp_path):
    state, fresh = store.read(path).checkpoint.state, tmp_path / "fresh.zarr"
    with Writer.hold(fresh, load_job(JOB).stored()) as (writer, _):
        writer.save(state)
    HARMS["truncated"](fresh / SLOTS[store.read(fresh).checkpoint.sequence % 2])
    assert saved_cost(fresh) == 0
    xr.testing.assert_equal(md.resume(fresh, client=client), result)


def test_every_byte_of_a_checkpoint_is_checked(path):
    content = (path / SLOTS[0]).read_bytes()
    for at in range(len(content)):
        with pytest.raises(checkpoint.Damaged):
            checkpoint.decode(flipped(content, at))


def test_a_checkpoint_keeps_every_bit(path):
    arrays = {
        "zeros": np.array([-0.0, -0.0]),
        "none": np.empty((0, 3)),
        "one": np.array(7),
        "flags": np.array([True, False]),
        "odd": np.array([[np.nan, np.inf, 5e-324]]),
    }
    stored = store.read(path).checkpoint
    written = replace(stored, state=RunState(stored.state.ledgers, {"policy": arrays}))
    state = checkpoint.decode(checkpoint.encode(written)).state
    assert repr(state.ledgers) == repr(stored.state.ledgers)
    for name, array in arrays.items():
        found = state.fits["policy"][name]
        assert (found.shape, found.dtype) == (array.shape, array.dtype)
        assert found.tobytes() == array.tobytes()


def test_a_later_format_is_refused_by_its_number(path, monkeypatch):
    stored = store.read(path).checkpoint
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "FORMAT_VERSION", 3)
        (path / SLOTS[0]).write_bytes(checkpoint.encode(stored))
    with pytest.raises(md.StoreError, match="format 3"):
        md.open(path)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_loses_no_earlier_checkpoint(client, path):
    tighter, saved = {"method.rmse": 0.02}, saved_cost(path)
    expected = md.resume(shutil.copytree(path, path.with_name("copy")), set=tighter, client=client)

    def fill_disk(progress):
        if not (aside := path / store.LEDGER / "aside").is_symlink():
            aside.symlink_to("/dev/full")

    with pytest.raises(md.StoreError, match="No space left"):
        md.resume(path, set=tighter, client=client, progress=fill_disk)
    assert (saved_cost(path), store.read(path).damage) == (saved, ())
    (path / store.LEDGER / "aside").unlink(missing_ok=True)
    xr.testing.assert_identical(md.resume(path, client=client), expected)


def test_a_different_job_is_refused_and_changes_nothing(client, path):
    before = contents(path)
    with pytest.raises(md.JobError, match=r"different job: contract\.strike is 90 here"):
        md.run(JOB, path, client=client, set={"contract.strike": 90})
    assert contents(path) == before


@pytest.mark.parametrize("kind", ["folder", "zarr", "file"])
def test_what_is_not_a_store_is_never_touched(client, tmp_path, kind):
    target = tmp_path / "theirs"
    if kind == "zarr":
        xr.Dataset({"price": 1.0}).to_zarr(target, consolidated=False)
    elif kind == "folder":
        (target / "notes").mkdir(parents=True)
    else:
        target.write_text("notes")
    before = contents(tmp_path)
    for attempt in (md.open, md.resume, lambda path: md.run(JOB, path, client=client)):
        with pytest.raises(md.JobError, match="not an mlmc_dist store"):
            attempt(target)
    assert contents(tmp_path) == before


def test_more_batches_make_no_more_files_and_spare_the_users_own(client, path, result):
    (path / "notes.txt").write_text("mine")
    before = contents(path).keys()
    tighter = md.resume(path, set={"method.rmse": 0.003}, client=client)
    assert tighter["cost"] > 100 * result["cost"]
    assert contents(path).keys() == before
