"""How many slots one driver can feed, with stand-in batches that sleep instead of sampling.

All else is real: Inui's sweep with its batch sizes, Dask, the merges and the store. The workers
are processes of many threads on this machine, so their own overhead competes with the driver's.
"""

import argparse
import contextlib
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.clusters import worker
from mlmc_dist.runtime.clusters.base import Attached
from mlmc_dist.runtime.clusters.scheduler import LOOPBACK, host
from mlmc_dist.runtime.loop import Progress, drive
from mlmc_dist.runtime.writer import Writer

STEP_SECONDS = 1.5e-9  # about what the Euler kernel takes
PROCESSES = 4
BATCH_COST = 2**25
ESTIMATORS = 129

slept: list[float] = []


@dataclass(frozen=True)
class Sleeper:
    real: Sampler
    step_seconds: float

    def cost(self, term: Term) -> float:
        return self.real.cost(term)

    def batch_size(self, term: Term) -> int:
        return self.real.batch_size(term)

    def sample(self, batch: Batch) -> Tally:
        term, samples = batch.series.term, batch.samples
        seconds = samples * self.cost(term) * self.step_seconds
        time.sleep(seconds)
        slept.append(seconds)  # as asked for: waking late does not count as being busy
        variance = 0.02 if term.coarse is None else 0.001 / 2**term.coarse
        moments = Moments(samples, 0.1, samples * variance, 0.0, 3 * samples * variance**2)
        return {PRICE: TermMoments(moments, moments, moments)}


def totals(dask_worker: worker.Worker) -> tuple[int, float, int]:
    return len(slept), sum(slept), dask_worker.state.executed_count


@contextlib.contextmanager
def sleepers(slots: int) -> Iterator[Attached]:
    addresses = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    with host(addresses, [], dashboard_after=0) as cluster, contextlib.ExitStack() as stack:
        command = [
            *(sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler.address),
            *("--host", LOOPBACK, "--no-nanny", "--nthreads", str(slots // PROCESSES)),
            *worker.ARGUMENTS,
        ]
        for _ in range(PROCESSES):
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
        cluster.client.wait_for_workers(PROCESSES, timeout=120)
        cluster.client.run(totals)  # the workers import this module before the clock starts
        yield Attached(cluster.client)


def measure(batches: int, slots: int, step_seconds: float) -> str:
    """A sweep of about this many full batches, from its first task to its last merge."""
    budget = batches * BATCH_COST / ESTIMATORS
    job = load_job("inui-put", {"method.budget": budget, "method.max_cost": 1e18})
    lanes = [replace(x, sampler=Sleeper(x.sampler, step_seconds)) for x in job.study().lanes]
    driver, memory, files = psutil.Process(), [0], [0]
    with (
        tempfile.TemporaryDirectory() as folder,
        Writer.hold(path := Path(folder, "run.zarr"), job.stored()) as (writer, _),
        sleepers(slots) as cluster,
    ):

        def save(state: RunState) -> None:
            writer.save(state)
            files.append(sum(one.is_file() for one in path.rglob("*")))

        def watch(progress: Progress) -> None:
            memory.append(driver.memory_info().rss)

        agenda = Agenda(lanes, RunState())
        start, cpu_start = time.perf_counter(), time.process_time()
        drive(agenda, cluster, save, watch)
        wall, cpu = time.perf_counter() - start, time.process_time() - cpu_start
        save(agenda.state)
        done, busy, tasks = map(sum, zip(*cluster.client.run(totals).values(), strict=True))
    return (
        f"{done:>9,} {wall:>7.1f} {busy / (slots * wall):>6.1%} {tasks / wall:>8.0f} "
        f"{done / wall:>10,.0f} {cpu / wall:>11.0%} {max(memory) / 1e6:>8.0f} {max(files):>6}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batches", nargs="*", type=int, default=[1000, 10_000, 100_000, 300_000])
    parser.add_argument("--slots", type=int, default=256)
    parser.add_argument("--step-seconds", type=float, default=STEP_SECONDS)
    options = parser.parse_args()
    print("  batches seconds   busy  tasks/s  batches/s  driver CPU  peak MB  files")
    for batches in options.batches:
        # A fresh process each, so that one run's memory does not count against the next.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            row = fresh.submit(measure, batches, options.slots, options.step_seconds).result()
        print(row, flush=True)


if __name__ == "__main__":
    from benchmarks import driver  # under its own name, by which the workers find it

    driver.main()
