"""How many slots one driver keeps busy, when the work is sleep.

python -m benchmarks.driver [512] [4096] [solver]

Each row is a whole `md.run` with a store, on real threads of a user's own cluster.
"""

import argparse
import contextlib
import logging
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil
from distributed import Client, LocalCluster

import mlmc_dist as md

CALL_SECONDS = 2.0
LEVEL_0_SECONDS = 0.05


class Meter:
    """The wall time and the driver's use of CPU and memory."""

    def __init__(self, client):
        self._client, self._memory = client, 0
        self._tasks = self._count_tasks()
        self._start, self._cpu_start = time.perf_counter(), time.process_time()

    def watch(self, progress):
        self._memory = max(self._memory, psutil.Process().memory_info().rss)

    def stop(self):
        self._wall = time.perf_counter() - self._start
        self._cpu = time.process_time() - self._cpu_start

    def row(self, name, work):
        threads, wall = list(self._client.nthreads().values()), self._wall
        tasks = self._count_tasks() - self._tasks
        return (
            f"| {name} | {len(threads)} × {threads[0]} | {wall:.1f} "
            f"| {work / (sum(threads) * wall):.0%} | {tasks / wall:.0f} "
            f"| {self._cpu / wall:.0%} | {self._memory / 1e6:.0f} MB |"
        )

    def _count_tasks(self):
        return sum(self._client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@contextlib.contextmanager
def own_cluster(processes, threads):
    """Dask's defaults, as a user would start it. The workers have imported the package."""
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=processes, threads_per_worker=threads, **where) as cluster,
        Client(cluster) as client,
    ):
        md.run(md.Job(model=md.Levels(sample=at_once, batch=1), method=md.MC(steps=1, samples=999)))
        yield client


def on_own_cluster(name, job, processes, threads, work):
    """`work` gives the seconds of sleep that a result has used."""
    with own_cluster(processes, threads) as client, tempfile.TemporaryDirectory() as folder:
        meter = Meter(client)
        result = md.run(job, Path(folder, "run.zarr"), client=client, progress=meter.watch)
        meter.stop()
        return meter.row(name, work(result))


def at_once(fine, coarse, samples, rng):
    return rng.normal(size=samples), None


def sleeping_sample(fine, coarse, samples, rng):
    time.sleep(CALL_SECONDS)
    return at_once(fine, coarse, samples, rng)


def sleeping_solver(level, inputs):
    time.sleep(LEVEL_0_SECONDS * 4**level)
    return inputs[0] + 0.3 * 4.0**-level * (1 + inputs[1])


def sampler(processes, threads, seconds):
    calls = round(processes * threads * seconds / CALL_SECONDS)
    model = md.Levels(sample=sleeping_sample, batch=100)
    job = md.Job(model=model, method=md.MC(steps=1, samples=100 * calls))
    name = f"a sampler, 2 s a call, {seconds} s a slot"
    return on_own_cluster(name, job, processes, threads, lambda _: calls * CALL_SECONDS)


def solver():
    model = md.Solver(function=sleeping_solver, inputs=2, costs=[1, 4, 16, 64])
    job = md.Job(model=model, method=md.MLMC(rmse=0.012))
    name = "a solver, 0.05 s × 4^level"
    return on_own_cluster(name, job, 4, 8, lambda x: x["cost"].item() * LEVEL_0_SECONDS)


ROWS = {"512": (sampler, 4, 128, 60), "4096": (sampler, 8, 512, 120), "solver": (solver,)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), metavar="|".join(ROWS))
    print("| Work | Workers × threads | Seconds | Busy | Tasks/s | Driver's CPU | Its memory |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in parser.parse_args().rows:
        # A fresh process each, so that one run's memory does not count against the next.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(fresh.submit(*ROWS[name]).result(), flush=True)


if __name__ == "__main__":
    from benchmarks import driver  # under its own name, by which the workers find it

    driver.main()
