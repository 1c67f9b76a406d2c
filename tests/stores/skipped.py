"""Jobs that skip failures, whose stores from release 0.2.0 are in skipped-0.2.0/.

That release wrote them under Python 3.11, by running this file. Leave the function as it is.
"""

import math
import shutil
import tempfile
from pathlib import Path

import mlmc_dist as md

FOLDER = Path(__file__).parent / "skipped-0.2.0"


def fails_when_fine(level, z):
    return math.nan if level and z[0] > 1.2816 else z[0] + 0.1 * z[1] / 4**level


MODEL = md.Solver(function=fails_when_fine, inputs=2, costs=[1, 4, 16], on_failure="skip")
JOBS = {
    "mean": md.Job(model=MODEL, method=md.MLMC(rmse=0.05)),
    "budget": md.Job(model=MODEL, method=md.MLMC(budget=2000, finest_level=2, pilot=20)),
    "statistics": md.Job(model=MODEL, statistics=md.Statistics(variance=True, rmse=0.08)),
}

if __name__ == "__main__":
    FOLDER.mkdir()
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as scratch:
            md.run(job, f"{scratch}/store", workers=1)
            shutil.make_archive(str(FOLDER / name), "zip", f"{scratch}/store")
