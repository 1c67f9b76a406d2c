"""Write the stores that later releases must open and resume: python -m tests.stores.write

It writes the present format's folder afresh. Once a release has that format, leave the folder be.
"""

import json
import shutil
import tempfile
from pathlib import Path

from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.results.report import record
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.checkpoint import FORMAT_VERSION
from mlmc_dist.runtime.clusters import Placement
from tests.support import REFERENCE, SMALL_SWEEP, job, reference_job

BERMUDAN = REFERENCE["bermudan-put-20"]
BOOK = {
    "kind": "book",
    "trades": [
        {"id": "007", "quantity": -2, **REFERENCE["call"]["contract"]},
        {"id": "B", "quantity": 3, **REFERENCE["down-out-call"]["contract"]},
    ],
}
CVA = {"kind": "cva", "times": [0.25, 0.5], "hazard": 0.02, "recovery": 0.4}
JOBS = {
    "sweep": load_job("inui-put", SMALL_SWEEP),
    "adaptive": reference_job("down-out-call", rmse=0.02),
    "quasi-random": reference_job("asian-geometric", kind="mlqmc", rmse=0.005, greeks=["delta"]),
    "early-exercise": job(BERMUDAN["model"], BERMUDAN["contract"] | {"dates": 4}, rmse=2e-5),
    "grid": job(rmse=0.05, grid={"contract.strike": [90, 110], "contract.right": ["call", "put"]}),
    "many-batches": job(kind="mc", steps=1024, samples=200_000),
    "book": job(contract=BOOK, rmse=0.05, output_rmse=0.05),
    "statistics": job() | {"statistics": {"variance": True, "quantiles": [0.9], "rmse": 0.5}},
    "cva": job(contract=BOOK, rmse=0.002) | {"risk": CVA},
}

SOLVER = load_job("diffusion", {"method.rmse": 0.005})
"""Its function is not in the store, so it lies in a folder of its own, and is resumed by `run`."""


def keep(execution, status, archive):
    shutil.make_archive(archive, "zip", execution.path)
    archive.with_suffix(".json").write_text(json.dumps(record(execution.dataset(status))) + "\n")


def interrupt(execution, cost):
    """Sample while the total stays below this cost. The third batch of every series hangs."""
    state = execution.state
    agenda = Agenda(execution.job.study().lanes, state)
    while pieces := agenda.take(0):
        (piece,), before = pieces, state.snapshot()
        if 2 not in piece.batches or piece.request.name == "fit":
            piece.record(piece.work())
        if state.spent() > cost:
            execution.state = before
            return


def main():
    folder = Path(__file__).parent / f"format-{FORMAT_VERSION}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, source in JOBS.items():
        with tempfile.TemporaryDirectory() as scratch:
            whole, part = Execution(load_job(source), f"{scratch}/a"), Execution(load_job(source))
            whole.complete(Placement(workers=1))
            keep(whole, None, folder / f"{name}-finished")
            interrupt(part, 0.9 * whole.state.spent())
            part.keep(Path(scratch, "b"))
            keep(part, "unfinished", folder / f"{name}-unfinished")
    with tempfile.TemporaryDirectory() as scratch:
        (solver := Execution(SOLVER, f"{scratch}/a")).complete(Placement(workers=1))
        keep(solver, None, folder / "own" / "solver")


if __name__ == "__main__":
    main()
