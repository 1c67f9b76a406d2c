"""The result of a sweep: a price and a variance for every subset of the levels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.estimators.budget import Subset
from mlmc_dist.estimators.estimate import COMPLETE, Estimate
from mlmc_dist.results import text
from mlmc_dist.results.variables import Described, Values, Variables, outcome, rows, scalars

VIEW = "sweep"

_SHOWN = 8
_SHARED = (
    "The estimators share their samples, so they are correlated: each error bar holds by itself, "
    "but their agreement with each other is no check."
)


def label(subset: Sequence[int]) -> str:
    return ",".join(map(str, subset))


def sweep_variables(
    estimates: Mapping[Subset, Estimate],
    standard: Estimate,
    cost: float,
    shared: bool,
    context: Variables,
) -> Variables:
    """The last of `estimates` is the one with every level."""
    levels, everything = list(estimates)[-1], [*estimates.values(), standard]
    shape, dims = (len(estimates), len(levels)), ("estimator", "level")
    samples, means, variances = np.zeros(shape, np.int64), *np.full((2, *shape), math.nan)
    for row, estimate in enumerate(estimates.values()):
        for level in estimate.levels:
            at = row, levels.index(level.term.fine)
            samples[at], means[at], variances[at] = level.samples, level.mean, level.variance
    errors = np.array([estimate.std_error for estimate in estimates.values()])
    status = next((one.status for one in everything if one.status != COMPLETE), COMPLETE)
    warnings = [_SHARED] * shared + [warning for one in everything for warning in one.warnings]
    return {
        "price": Described("estimated price", [x.price for x in estimates.values()], dims[:1]),
        "std_error": Described("standard error of the price", errors, dims[:1]),
        "variance": Described("variance of the estimator", errors**2, dims[:1]),
        "bias": Described("estimated size of the finest level's bias", estimates[levels].bias),
        **outcome(VIEW, status, cost, warnings),
        **context,
        "correlated": Described("whether the estimators share samples", shared),
        "samples": Described("samples of the term that ends at the level", samples, dims),
        "level_mean": Described("mean of the term", means, dims),
        "level_variance": Described("variance of one sample of the term", variances, dims),
        "standard_mc_price": Described("price by standard Monte Carlo", standard.price),
        "standard_mc_variance": Described("variance of that price", standard.std_error**2),
        "standard_mc_samples": Described("its samples", sum(x.samples for x in standard.levels)),
        "estimator": Described("the estimator's levels", list(map(label, estimates)), dims[:1]),
        "level": Described("fine level", np.array(levels, np.int64), dims[1:]),
    }


def record(data: Values) -> dict[str, Any]:
    """The price at the top is that of the estimator with the least variance."""
    columns = {"levels": "estimator"} | {
        x: x for x in ("samples", "price", "variance", "std_error")
    }
    estimators = [row for row in rows(data, columns) if row["price"] is not None]
    for row in estimators:
        row["levels"] = [int(level) for level in row["levels"].split(",")]
        row["samples"] = [samples for samples in row["samples"] if samples]
    best = min(estimators, key=_variance, default={})
    errors: list[Any] = [best.get("std_error"), data["bias"]]
    return {
        **{key: best.get(key) for key in ("price", "std_error")},
        "rmse": None if None in errors else math.hypot(*errors),
        **scalars(data, ("bias", "reference", "scheme", "treatment")),
        "correlated": bool(data["correlated"]),
        "estimators": estimators,
        "standard_mc": {x: data[f"standard_mc_{x}"] for x in ("price", "variance", "samples")},
    }


def summary(result: Mapping[str, Any]) -> str:
    ranked = sorted(result["estimators"], key=_variance)
    if not ranked:
        return "No estimator has finished yet."
    first, last = min(ranked[0]["levels"]), max(ranked[0]["levels"])
    full = next((one for one in ranked if len(one["levels"]) == last - first + 1), None)
    bias = result["bias"] or 0.0

    def row(rank: str, name: str, one: Mapping[str, Any]) -> list[str]:
        variance, against = one["variance"], full and full["variance"]
        error = None if variance is None else math.sqrt(variance + bias**2)
        ratio = f"{variance / against:.2f}" if against and variance is not None else "-"
        return [rank, name, text.with_error(one["price"], error), text.number(variance), ratio]

    body = [
        row(str(rank), label(one["levels"]) + " (MLMC)" * (one is full), one)
        for rank, one in enumerate(ranked, 1)
        if rank <= _SHOWN or one is full or rank == len(ranked)
    ]
    body.append(row("", "standard MC", result["standard_mc"]))
    facts = []
    if full:
        facts.append(
            ("ranking", f"{ranked.index(full)} of {len(ranked)} estimators beat plain MLMC")
        )
    if bias:
        facts.append(("bias", f"about {bias:.2g} on level {last}, which the errors above include"))
    if result["reference"] is not None:
        facts.append(("exact", text.to_error(result["reference"], text.whole_error(result))))
    table = text.table(["rank", "levels", "price", "variance", "/ MLMC"], body, left=[1])
    return f"{table}\n\n{text.facts(facts)}" if facts else table


def _variance(estimator: Mapping[str, Any]) -> float:
    return math.inf if estimator["variance"] is None else float(estimator["variance"])
