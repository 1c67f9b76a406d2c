"""The result of one estimator: a price, its errors, and the levels behind it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.core.moments import PRICE
from mlmc_dist.estimators.estimate import Estimate, Total
from mlmc_dist.estimators.fixed import consistency
from mlmc_dist.results import components, risk, text, trades
from mlmc_dist.results.variables import (
    NO_LEVEL,
    Described,
    Values,
    Variables,
    outcome,
    rows,
    scalars,
)

VIEW = "price"

_SCALARS = (
    *("price", "value", "std_error", "bias", "rmse", "reference", "standard_mc_cost"),
    *("alpha", "beta", "gamma", "scheme", "treatment", "sequence", "sampled", "assumptions"),
)
_LEVEL_COLUMNS = {
    "fine": "level",
    "coarse": "coarse",
    "samples": "samples",
    "failures": "failures",
    "weight": "weight",
    "mean": "level_mean",
    "variance": "level_variance",
    "kurtosis": "level_kurtosis",
    "sample_cost": "sample_cost",
    "fine_mean": "fine_mean",
    "fine_variance": "fine_variance",
    "consistency": "consistency",
}


def price_variables(estimate: Estimate, context: Variables) -> Variables:
    levels = estimate.levels

    def by_level(long_name: str, values: list[Any], dtype: type = np.float64) -> Described:
        return Described(long_name, np.array(values, dtype), ("level",))

    coarse = [NO_LEVEL if one.term.coarse is None else one.term.coarse for one in levels]
    return {
        "price": Described("estimated price", estimate.price),
        "std_error": Described("standard error of the price", estimate.std_error),
        "bias": Described("estimated size of the discretisation bias", estimate.bias),
        "rmse": Described("estimated root mean square error", estimate.rmse),
        **outcome(VIEW, estimate.status, estimate.cost, estimate.warnings),
        **context,
        "sequence": Described(
            "the points that were used",
            "sobol" if any(x.is_quasi_random for x in levels) else "pseudo-random",
        ),
        "sampled": Described("false if no random number enters the price", estimate.is_sampled),
        "assumptions": Described(
            "what the error rests on, one to a line", "\n".join(estimate.assumptions)
        ),
        "standard_mc_cost": Described(
            "cost of standard Monte Carlo at equal bias and variance", estimate.standard_cost
        ),
        "alpha": Described("a correction's mean falls like h^alpha", estimate.rates.alpha),
        "beta": Described("a correction's variance falls like h^beta", estimate.rates.beta),
        "gamma": Described("a sample's cost grows like h^-gamma", estimate.rates.gamma),
        "level": by_level("fine level", [x.term.fine for x in levels], np.int64),
        "coarse": by_level("coarse level of the term; -1 for none", coarse, np.int64),
        "samples": by_level("samples of the term", [x.samples for x in levels], np.int64),
        "sample_cost": by_level("cost of one sample", [x.sample_cost for x in levels]),
        "weight": by_level("factor on the level's payoff", [x.weight for x in levels]),
        "level_mean": by_level("mean of the term", [x.mean for x in levels]),
        "level_variance": by_level("variance of one sample", [x.variance for x in levels]),
        "level_kurtosis": by_level(
            "kurtosis of the term", [x.moments.correction.kurtosis for x in levels]
        ),
        "fine_mean": by_level("mean of the fine payoff", [x.moments.fine.mean for x in levels]),
        "fine_variance": by_level(
            "variance of the fine payoff", [x.moments.fine.variance for x in levels]
        ),
        "consistency": by_level(
            "standard errors between the coarse level's means as coarse and as fine",
            consistency(levels),
        ),
        **_totals("output", "output beside the price", estimate.outputs),
        **_output_errors(estimate),
        **(components.variables(estimate.vectors[PRICE]) if PRICE in estimate.vectors else {}),
    }


def with_value(variables: Variables) -> Variables:
    """For a quantity that is no price."""
    return variables | {
        "value": variables["price"]._replace(long_name="estimated mean"),
        "cost": variables["cost"]._replace(long_name="cost of all samples, pilots included"),
    }


def _output_errors(estimate: Estimate) -> Variables:
    if not estimate.outputs:
        return {}
    biases = [estimate.output_biases.get(name, math.nan) for name in estimate.outputs]
    errors = np.sqrt(np.square(biases) + [x.std_error**2 for x in estimate.outputs.values()])
    return {
        "output_bias": Described("estimated size of the output's bias", biases, ("output",)),
        "output_rmse": Described("root mean square error of the output", errors, ("output",)),
    }


def greek_variables(greeks: Mapping[str, Total]) -> Variables:
    return _totals("greek", "sensitivity of the price", greeks, ", widened by its estimated bias")


def _totals(dim: str, what: str, totals: Mapping[str, Total], remark: str = "") -> Variables:
    if not totals:
        return {}
    values, errors = zip(*totals.values(), strict=True)
    return {
        dim: Described(what, list(totals), (dim,)),
        f"{dim}_value": Described(f"estimated {what}", values, (dim,)),
        f"{dim}_std_error": Described(f"standard error of the {what}{remark}", errors, (dim,)),
    }


def record(data: Values) -> dict[str, Any]:
    levels = [level for level in rows(data, _LEVEL_COLUMNS) if level["samples"]]
    for level in levels:
        level["coarse"] = None if level["coarse"] == NO_LEVEL else level["coarse"]
    found = {**scalars(data, _SCALARS), "levels": levels, **risk.record(data)}
    found |= trades.record(data)
    for dim in ("greek", "output"):
        if dim in data:
            columns = {key: f"{dim}_{key}" for key in ("value", "std_error", "bias", "rmse")}
            named = rows(data, {"name": dim, **columns})
            found[f"{dim}s"] = {row.pop("name"): row for row in named if row["value"] is not None}
    return found


def quantity(result: Mapping[str, Any]) -> str:
    """What the estimate is of."""
    return result.get("risk") or ("value" if "value" in result else "price")


def summary(result: Mapping[str, Any]) -> str:
    facts = components.facts(result) if components.is_vector(result) else _estimate(result)
    facts += [
        (name, text.with_error(output["value"], text.whole_error(output)))
        for name, output in (result.get("greeks", {}) | result.get("outputs", {})).items()
    ]
    facts += risk.facts(result) + _method(result)
    facts += [("assumes", line) for line in result.get("assumptions", "").splitlines()]
    levels = [_level_table(result["levels"])] if result["levels"] else []
    return "\n\n".join([*levels, *trades.summary(result), text.facts(facts)])


def _level_table(levels: Sequence[Mapping[str, Any]]) -> str:
    keys = ["mean", "variance", "kurtosis", "consistency"]
    keys += ["weight"] * any(level["weight"] != 1 for level in levels)
    return text.sparse_table(
        [
            {"level": str(x["fine"]), "coarse": text.number(x["coarse"])}
            | {"samples": f"{x['samples']:,}"}
            | {key: text.number(x[key]) for key in keys}
            for x in levels
        ]
    )


def _estimate(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    error = text.whole_error(result)
    kind = "standard error" if result["rmse"] is None else "rmse"
    facts = [(quantity(result), f"{text.with_error(result['price'], error)} ({kind})")]
    if result["reference"] is not None:
        facts.append(("exact", text.to_error(result["reference"], error)))
    if (bias := result["bias"]) is not None:
        sampling = text.number(result["std_error"], 2)
        facts.append(
            ("error", f"{sampling} standard error, and {f'{bias:.2g}' if bias else 'no'} bias")
        )
    return facts


def _method(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    used = [f"{result[key]} {key}" for key in ("scheme", "treatment") if key in result]
    used.append("Sobol points" if result.get("sequence") == "sobol" else "pseudo-random numbers")
    facts, count = [("using", ", ".join(used))], len(result["levels"])
    if count > 2 and (result["alpha"] or result["beta"]):
        rates = (f"{rate} {text.number(result[rate])}" for rate in ("alpha", "beta", "gamma"))
        facts.append(("rates", ", ".join(rates)))
    if count > 1 and result["standard_mc_cost"]:
        ratio = result["standard_mc_cost"] / result["cost"]
        saving = f"standard Monte Carlo would cost {ratio:,.1f} times as much"
        none = f"none: standard Monte Carlo would cost {ratio:.0%} of this"
        facts.append(("saving", saving if ratio >= 1 else none))
    return facts
