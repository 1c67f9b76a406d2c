"""The result for early exercise: a price, the bounds around it, and the exercise boundary."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.estimators.bracket import Bracket
from mlmc_dist.estimators.estimate import Estimate
from mlmc_dist.estimators.variance import Level
from mlmc_dist.results import price, text
from mlmc_dist.results.variables import Described, Values, Variables, rows, scalars

VIEW = "bounds"

_BOUNDS = ("lower", "upper")
_SCALARS = ("dates_bias", "scheme_bias", "steps", "policy", "martingale")
_UPPER_COLUMNS = {
    "fine": "upper_level",
    "samples": "upper_samples",
    "mean": "upper_level_mean",
    "variance": "upper_level_variance",
}


def bounds_variables(
    estimate: Estimate,
    bracket: Bracket,
    dates_bias: float,
    scheme_bias: float,
    context: Variables,
) -> Variables:
    variables = {
        "view": Described("which kind of result this is", VIEW),
        "bias": Described("furthest that the bounds allow the price to be off", estimate.bias),
        "dates_bias": Described("estimated worth of exercise between the dates", dates_bias),
        "scheme_bias": Described("estimated size of the scheme's bias", scheme_bias),
    }
    for name, bound in zip(_BOUNDS, bracket, strict=True):
        variables[name] = Described(f"{name} bound on the price", bound.value)
        long_name = f"standard error of the {name} bound"
        variables[f"{name}_std_error"] = Described(long_name, bound.std_error)
    return price.price_variables(estimate, context) | variables


def upper_level_variables(levels: Sequence[Level]) -> Variables:
    """For an upper bound that has paths of its own."""

    def by_level(long_name: str, values: list[Any], dtype: type = np.float64) -> Described:
        return Described(f"upper bound: {long_name}", np.array(values, dtype), ("upper_level",))

    return {
        "upper_level": by_level("fine level", [x.term.fine for x in levels], np.int64),
        "upper_samples": by_level("samples of the term", [x.samples for x in levels], np.int64),
        "upper_level_mean": by_level("mean of the term", [x.mean for x in levels]),
        "upper_level_variance": by_level("variance of one sample", [x.variance for x in levels]),
    }


def boundary_variables(times: Doubles, boundary: Doubles) -> Variables:
    times, first = np.unique(times[::-1], return_index=True)  # at a maturity of 0, all are one
    return {
        "time": Described("exercise date, in years", times, ("time",)),
        "boundary": Described("price at which exercise starts", boundary[::-1][first], ("time",)),
    }


def record(data: Values) -> dict[str, Any]:
    found = {**price.record(data), **scalars(data, _SCALARS)}
    for name in _BOUNDS:
        bound = {"price": data[name], "std_error": data[f"{name}_std_error"]}
        found[name] = None if bound["price"] is None else bound
    if found["upper"] and (own := [x for x in rows(data, _UPPER_COLUMNS) if x["samples"]]):
        found["upper"]["levels"] = own
    return found


def summary(result: Mapping[str, Any]) -> str:
    bounds = {name: result[name] for name in _BOUNDS if result[name]}
    facts = [
        (f"{name} bound", text.with_error(bound["price"], bound["std_error"]))
        for name, bound in bounds.items()
    ]
    if len(bounds) == len(_BOUNDS):
        gap = result["upper"]["price"] - result["lower"]["price"]
        facts.append(("gap", f"{gap:.2g}; the rmse allows for it"))
    if result["dates_bias"]:
        worth = f"exercise between them may add {result['dates_bias']:.2g}"
        facts.append(("dates", f"{result['steps']:,}; {worth}, which the upper bound allows for"))
    return "\n\n".join([price.summary(result), *([text.facts(facts)] if facts else [])])
