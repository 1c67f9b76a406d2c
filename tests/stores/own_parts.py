"""Jobs with users' functions, whose stores from release 0.1.0 are in own-0.1.0/.

That release wrote them under Python 3.11, by running this file. Leave the functions as they are.
"""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

import mlmc_dist as md

FOLDER = Path(__file__).parent / "own-0.1.0"
SHIFT = "MLMC_DIST_TEST_SHIFT"
"""An environment variable, which no digest sees."""


def sample(fine, coarse, samples, rng):
    """Its limit is 1."""
    z = rng.standard_normal(samples) ** 2 + float(os.environ.get(SHIFT, 0))
    return z * (1 + 0.25**fine), None if coarse is None else z * (1 + 0.25**coarse)


def call(t, x):
    return np.maximum(x[-1] - 100 + float(os.environ.get(SHIFT, 0)), 0)


def growth(share):
    return lambda t, x: share * x


JOBS = {
    "levels": md.Job(model=md.Levels(sample=sample), method=md.MLMC(rmse=0.02)),
    "paths": md.Job(
        model=md.SDE(spot=100, rate=0.05, drift=growth(0.05), diffusion=growth(0.2)),
        contract=md.Payoff(function=call, maturity=1),
        method=md.MLMC(rmse=0.1),
    ),
}

if __name__ == "__main__":
    FOLDER.mkdir()
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as scratch:
            md.run(job, f"{scratch}/store", workers=1)
            shutil.make_archive(str(FOLDER / name), "zip", f"{scratch}/store")
