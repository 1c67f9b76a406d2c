"""How many slots one driver keeps busy, when the work is sleep.

python -m benchmarks.driver [sampler] [solver] [sweep] [short] [american] [--seconds 60]

`sampler` and `solver` sleep in real threads of a user's own cluster. In the others whole tasks
sleep, as benchmarks/simulated.py describes. Dask, the driver's merges and the store are real.
"""

import argparse
import contextlib
import logging
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
from distributed import Client, LocalCluster

import mlmc_dist as md
from benchmarks import simulated
from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitted
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.loop import drive
from mlmc_dist.runtime.writer import Writer

STEP_SECONDS = 1.5e-9  # about what the Euler kernel takes
ESTIMATORS = 129
CALL_SECONDS = 2.0
LEVEL_0_SECONDS = 0.05
TRIAL_STATES = 2**18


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
    """The whole of `md.run`. `work` gives the seconds of sleep that a result has used."""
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


def sampler(seconds):
    calls = round(4096 * seconds / CALL_SECONDS)
    model = md.Levels(sample=sleeping_sample, batch=100)
    job = md.Job(model=model, method=md.MC(steps=1, samples=100 * calls))
    return [on_own_cluster("a sampler, 2 s a call", job, 8, 512, lambda _: calls * CALL_SECONDS)]


def solver(seconds):
    model = md.Solver(function=sleeping_solver, inputs=2, costs=[1, 4, 16, 64])
    job = md.Job(model=model, method=md.MLMC(rmse=0.012 * (60 / seconds) ** 0.5))
    name = "a solver, 0.05 s × 4^level"
    return [on_own_cluster(name, job, 4, 8, lambda x: x["cost"].item() * LEVEL_0_SECONDS)]


def on_simulated_cluster(name, job, lanes, cluster):
    with (
        tempfile.TemporaryDirectory() as folder,
        Writer.hold(Path(folder, "run.zarr"), job.stored()) as (writer, _),
    ):
        meter = Meter(cluster.client)
        drive(agenda := Agenda(lanes, RunState()), cluster, writer.save, meter.watch)
        writer.save(agenda.state)
        meter.stop()
    work = sum(cluster.client.run(simulated.worked).values())
    return meter.row(name, work)


@dataclass(frozen=True)
class Sleeper:
    real: Sampler
    step_seconds: float = STEP_SECONDS

    def cost(self, term):
        return self.real.cost(term)

    def batch_size(self, term):
        return self.real.batch_size(term)

    def seconds(self, term, samples):
        return samples * self.cost(term) * self.step_seconds

    def tally(self, term, samples):
        variance = 0.02 if term.coarse is None else 0.001 / 2**term.coarse
        moments = Moments(samples, 0.1, samples * variance, 0.0, 3 * samples * variance**2)
        return {PRICE: TermMoments(moments, moments, moments)}


def inuis_sweep(name, cluster, work):
    budget = work / STEP_SECONDS / ESTIMATORS
    job = load_job("inui-put", {"method.budget": budget, "method.max_cost": 1e18})
    lanes = job.study().lanes
    sleeper = Sleeper(lanes[0].sampler)
    return on_simulated_cluster(name, job, [replace(x, sampler=sleeper) for x in lanes], cluster)


def sweep(seconds):
    with simulated.cluster(80, 125) as cluster:
        return [inuis_sweep("Inui's sweep", cluster, 10_000 * seconds)]


def short(_):
    with simulated.cluster(4, 64) as cluster:
        inuis_sweep("so that the workers have imported all", cluster, 1)
        return [inuis_sweep(f"a sweep of {n} core-seconds", cluster, n) for n in (50, 500, 5000)]


@dataclass(frozen=True)
class StandInTask:
    seconds: float
    result: Arrays


class TimedFit:
    """A fit whose every task takes as long as the first of its round does, and gives its result."""

    def __init__(self, real):
        self.merge, self.absorb, self.cost = real.merge, real.absorb, real.cost
        self._rounds, self.fitted = {}, {}
        while tasks := real.tasks(self.fitted):
            task = StandInTask(*timed(tasks[0]))
            self._rounds[frozenset(self.fitted)] = [task] * len(tasks)
            self.fitted = real.absorb(self.fitted, [task.result])

    def tasks(self, fitted):
        return self._rounds.get(frozenset(fitted), [])

    def costs(self, fitted):
        return [0.0] * len(self.tasks(fitted))

    def seconds(self):
        return sum(task.seconds for tasks in self._rounds.values() for task in tasks)


def timed(function):
    """Its seconds of CPU once compiled, and its result."""
    function()
    start, result = time.thread_time(), function()
    return time.thread_time() - start, result


def american(seconds):
    return [american_put(seconds, fit_share) for fit_share in (None, 1 / 4)]


def american_put(seconds, fit_share):
    """The default fit; or that share of the work, if its most tasks allow so much."""
    work, keys = 1000 * seconds, {"kind": "mc", "steps": 4096}

    def prepared(samples, fit_samples):
        method = {**keys, "samples": samples, "fit_samples": fit_samples, "max_cost": 1e18}
        job = load_job("american-put", {"method": method})
        (lane,) = job.study().lanes
        (series,) = lane.estimator.plan({})
        fitted = lane.sampler.fitted(series.term)
        return job, lane, series, fitted, TimedFit(fitted.fitting)

    _, lane, series, fitted, trial = prepared(100, TRIAL_STATES)
    real = fitted.sampler(trial.fitted)
    batch = Batch(0, "timing", series, 0, real.batch_size(series.term))
    sample_seconds = timed(lambda: real.sample(batch))[0] / batch.samples
    states = fit_share and min(2**26, round(TRIAL_STATES * work * fit_share / trial.seconds()))
    fit_seconds = trial.seconds() * (states or 0) / TRIAL_STATES
    job, lane, _, fitted, fit = prepared(round((work - fit_seconds) / sample_seconds), states)
    step_seconds = sample_seconds / real.cost(series.term)
    stand_in = Fitted(
        fitted.name, fit, lambda arrays: Sleeper(fitted.sampler(arrays), step_seconds)
    )
    lane = replace(lane, sampler=replace(lane.sampler, fitted=lambda _: stand_in))
    with simulated.cluster(32, 32) as cluster:
        size = f"{fit.seconds() / work:.0%} of it the fit" if states else "with the default fit"
        return on_simulated_cluster(f"an American put, {size}", job, [lane], cluster)


ROWS = {row.__name__: row for row in (sampler, solver, sweep, short, american)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), metavar="|".join(ROWS))
    parser.add_argument("--seconds", type=float, default=60, help="of work for each slot")
    options = parser.parse_args()
    print("| Work | Workers × threads | Seconds | Busy | Tasks/s | Driver's CPU | Its memory |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in options.rows:
        # A fresh process each, so that one run's memory does not count against the next.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(*fresh.submit(ROWS[name], options.seconds).result(), sep="\n", flush=True)


if __name__ == "__main__":
    from benchmarks import driver  # under its own name, by which the workers find it

    driver.main()
