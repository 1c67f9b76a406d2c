"""Nested risk: are its error bars true, and what does it save over plain nested Monte Carlo?

python -m benchmarks.risk calibration [--seeds 100] [CASE ...]
python -m benchmarks.risk cost [cva | probability]

Both run in this process, and use counted cost alone.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

from benchmarks import risk_cases as known
from benchmarks.cases import solve
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.job.loading import load_job
from mlmc_dist.results.report import record

MOST_RMSE = 1.2
TAIL, THRESHOLD = 0.975, 10.0


def of_book(risk, **keys):
    return {"model": known.MODEL, "contract": known.BOOK, "risk": risk | keys}


def tails(job, threshold, rmse, exact):
    """The exceedance, the quantile and the shortfall."""
    names = ("exceedance", "quantile", "shortfall")
    asked = {"exceedances": [threshold], "quantiles": [TAIL], "shortfalls": [TAIL]}
    statistics = {**asked, "rmse": dict(zip(names, rmse, strict=True))}
    return {**job, "statistics": statistics}, list(zip(names, rmse, exact, strict=True))


def cases():
    """Each job, with the name, the rmse and the exact value of each of its figures."""
    kink = {"model": known.KINK, "method": {"rmse": 0.003}}
    yield "kink", kink, [("mean", 0.003, known.KINK_MEAN)]
    exact = 0.025, known.GILES_QUANTILE, known.GILES_SHORTFALL
    yield "giles", *tails({"model": known.GILES}, exact[1], (0.004, 0.006, 0.006), exact)
    exact = 0.025, known.CREPEY_QUANTILE, known.CREPEY_SHORTFALL
    yield "crepey", *tails({"model": known.CREPEY}, exact[1], (0.001, 0.04, 0.05), exact)
    for formulas, ending in ((True, ""), (False, "-no-formulas")):
        job = of_book(known.CVA, formulas=formulas)
        job |= {"method": {"rmse": 0.002, "output_rmse": 0.04}}
        names = (f"exposure({time})" for time in known.CVA["times"])
        figures = [(name, 0.04, x) for name, x in zip(names, known.exposures(), strict=True)]
        yield f"cva{ending}", job, [("cva", 0.002, known.cva()), *figures]
        exact = known.exceedance(THRESHOLD), known.value_at_risk(TAIL), known.shortfall(TAIL)
        job = of_book(known.LOSS, formulas=formulas)
        yield f"loss{ending}", *tails(job, THRESHOLD, (0.003, 0.4, 0.4), exact)


def figures_of(result):
    """Values and their stated errors, in the order of `cases`."""
    mean = {"value": result["price"], "rmse": result["rmse"]}
    rows = result.get("statistics") or [mean, *result.get("exposures", ())]
    return [(row["value"], row["rmse"]) for row in rows]


def calibration(names, seeds):
    print("| case | figure | rmse | realised | stated | bias | 95% covers | converged | cost |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|")
    failed = []
    for name, job, figures in (case for case in cases() if case[0] in names or not names):
        runs = [record(solve({**job, "seed": seed})) for seed in range(seeds)]
        converged = np.mean([run["status"] == "converged" for run in runs])
        cost = np.mean([run["cost"] for run in runs])
        found = np.array(list(map(figures_of, runs))).transpose(1, 2, 0)
        for (figure, rmse, exact), (values, stated) in zip(figures, found, strict=True):
            errors = values - exact
            realised, claimed = (np.sqrt(np.mean(x**2)) / rmse for x in (errors, stated))
            print(
                f"| {name} | {figure} | {rmse:g} | {realised:.2f} | {claimed:.2f} | "
                f"{errors.mean() / rmse:+.2f} | {np.mean(abs(errors) <= 1.96 * stated):.0%} | "
                f"{converged:.0%} | {cost:.1e} |",
                flush=True,
            )
            failed += [f"{name} {figure}"] * bool(realised > MOST_RMSE)
    sys.exit(f"Outside the limit: {', '.join(failed)}" if failed else 0)


class Plain:
    """One inner count N for every scenario: the one that reaches an accuracy at the least cost.

    Its variance is measured on each level, and its bias as the sum of the finer corrections. Beyond
    those the bias is c / N. Its search for N, and any pilot, cost it nothing.
    """

    def __init__(self, sampler, read, levels, cost):
        def level(k):
            term = Term(k, k - 1)
            size, unit = sampler.batch_size(term), sampler.counts.most(k)
            starts = range(0, int(cost / unit), size)
            pairs = [read(sampler.sample(Batch(0, "plain", Series(term), n, size))) for n in starts]
            return unit, *np.mean(pairs, axis=0)

        self.counts, means, self.variances = np.array([level(k) for k in range(1, levels)]).T
        self.constant = np.mean((means * self.counts)[-3:])
        self.biases = np.cumsum([self.constant / self.counts[-1], *means[:0:-1]])[::-1]
        self.step = sampler.cost(Term(0)) / sampler.counts.most(0)

    def best(self, rmse):
        """The cost, and the inner count."""
        counts = np.geomspace(self.counts[0], 1e8, 2000).round()
        scaled = np.interp(np.log(counts), np.log(self.counts), self.biases * self.counts)
        variances = np.interp(np.log(counts), np.log(self.counts), self.variances)
        room = rmse**2 - (scaled / counts) ** 2
        costs = np.where(room > 0, self.step * counts * variances / abs(room), np.inf)
        return costs.min(), counts[costs.argmin()]


def sampler_of(job):
    return load_job(job | {"method": {"rmse": 1}})._problem("").sampler(Numerics())


def cva_costs():
    def read(stats):
        return stats["price"].correction.mean, stats["price"].fine.variance

    job = of_book(known.CVA, formulas=False)
    jobs = {rmse: job | {"method": {"rmse": rmse}} for rmse in (8e-4, 4e-4, 2e-4, 1e-4)}
    return jobs, known.cva(), Plain(sampler_of(job), read, 9, 1e7)


def probability_costs():
    def read(stats):
        *_, values = stats.values()
        fine, coarse = ((x > threshold).mean(axis=0) for x in (values.fine, values.coarse))
        return (fine - coarse).mean(), fine.var()

    risk = {"kind": "loss", "horizon": 0.1, "formulas": False}
    threshold, exact = known.loss_of_sold_put(risk["horizon"], 92)
    job = {"model": known.MODEL, "contract": known.SOLD_PUT, "risk": risk}
    jobs = {
        rmse: job | {"statistics": {"exceedances": [threshold], "rmse": rmse}}
        for rmse in (8e-4, 4e-4, 2e-4, 1e-4, 7e-5)
    }
    sampler = sampler_of(job).quantity()
    doubling = replace(sampler, counts=replace(sampler.counts, order=1, thresholds=()))
    return jobs, exact, Plain(doubling, read, 6, 3e7)


def costs(names):
    print("| problem | rmse | error | multilevel | plain | its inner count | saving |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    problems = {"cva": cva_costs, "probability": probability_costs}
    for name in names or problems:
        jobs, exact, plain = problems[name]()
        found = []
        for rmse, job in jobs.items():
            run, (cost, count) = record(solve(job)), plain.best(rmse)
            found.append((run["cost"], cost))
            print(
                f"| {name} | {rmse:g} | {figures_of(run)[0][0] - exact:+.1e} | {run['cost']:.1e} | "
                f"{cost:.1e} | {count:,.0f} | {cost / run['cost']:.1f} |",
                flush=True,
            )
        slopes = -np.polyfit(np.log(list(jobs)), np.log(found), 1)[0]
        print(f"| {name} | slope | | {slopes[0]:.2f} | {slopes[1]:.2f} | | |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["calibration", "cost"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_intermixed_args()
    if options.table == "cost":
        costs(options.names)
    else:
        calibration(options.names, options.seeds)


if __name__ == "__main__":
    main()
