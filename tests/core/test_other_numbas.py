"""Numba switched off, or without a part that has no public interface."""

import os
import sys

import numba
import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.core.compiled import Kernel
from mlmc_dist.core.kernel_cache import KernelCache
from tests.support import cli


def double(values):
    for k in range(values.size):
        values[k] *= 2


@pytest.mark.parametrize("options", [["--store", "run.zarr"], ["--dry-run"]])
def test_a_disabled_compiler_is_named_and_nothing_is_written(tmp_path, options):
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    done = cli("run", "asian-call", *options, cwd=tmp_path, env=environment)
    assert done.returncode == 2
    assert done.stderr.startswith("error: NUMBA_DISABLE_JIT is set")
    assert not list(tmp_path.iterdir())


def test_without_numbas_cache_a_kernel_is_compiled_all_the_same(monkeypatch):
    Kernel(double, cache=False)(np.ones(2))  # Numba's own modules import its cache as they load
    monkeypatch.setattr("mlmc_dist.core.kernel_cache.source_digest", lambda module: "digest")
    monkeypatch.delattr(numba.core, "caching")
    monkeypatch.setitem(sys.modules, "numba.core.caching", None)
    with pytest.raises(ImportError):
        KernelCache(double, "")._entry()
    Kernel(double)(values := np.ones(2))
    assert values.tolist() == [2, 2]


def test_a_missing_part_of_the_compiler_is_named_with_a_version_that_has_it(monkeypatch):
    monkeypatch.delattr(numba.core.compiler_lock, "global_compiler_lock")
    with pytest.raises(md.JobError, match=r"global_compiler_lock.* Install numba==0\."):
        Kernel(double, cache=False)(np.ones(2))
