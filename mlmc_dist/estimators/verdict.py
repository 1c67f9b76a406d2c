"""The status of a run to an accuracy, and what to tell a user whose target was missed."""

import math
from dataclasses import replace

from mlmc_dist.core.ledger import spent
from mlmc_dist.core.moments import PRICE, Component, QoI
from mlmc_dist.estimators.estimate import (
    CONVERGED,
    HEAVY_TAIL,
    UNRESOLVED,
    Estimate,
    is_whole,
    summarise,
)
from mlmc_dist.estimators.quantities import Quantities
from mlmc_dist.estimators.variance import Level, event_size, heavy_level

LOST_IN_NOISE = (
    "The estimate cannot be told from 0, so no share of it can be reached. Give method.rmse too."
)

_SUSPECT_SAMPLES = 1000  # among fewer, a few samples may carry the variance of any quantity


def verdict(found: Quantities) -> Estimate:
    rule, outcome = found.rule, found.outcome
    cost = spent(found.ledger)
    estimate = summarise(found.entries, rule, cost, lambda x: outcome(x)[:3], found.standing_for)
    if estimate.status == UNRESOLVED:
        return estimate
    if math.isnan(estimate.price) or not is_whole(found.entries):
        return estimate.failing("max_cost", _out_of_cost(found, "its target"))
    _, std_error, bias, _ = outcome(PRICE)
    levels = rule.cautious(estimate.levels)
    estimate = replace(estimate, levels=levels, std_error=std_error, bias=bias)
    if (missed := found.first_missed()) is not None:
        return estimate.failing(*_why_missed(found, missed))
    if math.isnan(estimate.bias):
        warning = "One level cannot show its own bias, so std_error leaves that out."
        return replace(estimate, warnings=(warning,))
    price = found.steering[PRICE]
    if estimate.bias and (bias := rule.overlooked_bias(price.levels)) > 3 * price.rmse:
        return replace(estimate, bias=bias).failing(
            "biased",
            f"The algorithm stopped, but its corrections imply a bias of up to {bias:.2g}. "
            "Leave method.algorithm out.",
        )
    return replace(estimate, status=CONVERGED)


def too_heavy(level: Level, quantity: str) -> str:
    return (
        f"The mean or the variance of {quantity} may not exist, so its error is unknown: a few of "
        f"the {level.samples:,} samples on level {level.term.fine}, of sizes near "
        f"{event_size(level.moments.correction):.2g}, carry nearly all the variance. Estimate a "
        "quantile, or bound the quantity. If they are rare events of a bounded size, give that as "
        "the scale, or allow more with method.max_cost."
    )


def _why_missed(found: Quantities, name: QoI) -> tuple[str, str]:
    """The status and the warning of a run in which a quantity has missed its target."""
    own, (_, std_error, bias, _) = found.of(name), found.outcome(name)
    need, target = found.need, f"an rmse of {own.rmse:.3g}"
    key = "method.rmse" if own.rmse == found.target.rmse else "method.relative_rmse"
    refused = "max_cost" if own.max_cost else "too_costly"
    if name != PRICE:
        target = f"{target} for {name}"
        if not (isinstance(name, Component) and name.output == PRICE):
            key = "method.output_rmse"
    if math.isnan(std_error):
        return UNRESOLVED, f"Every sample of {name} was the same, so its error is unknown."
    if level := own.heavy_level:
        return HEAVY_TAIL, too_heavy(level, "the quantity" if name == PRICE else str(name))
    if own.has_diverged and own.is_unresolved:
        return "max_level", (
            f"The corrections' variance does not fall up to level {own.finest}, so the bias may be "
            "any size. Steps may be passing over a narrow feature of the model. Smooth it, or try "
            'finer levels with method.kind = "mlmc" and a higher method.max_level.'
        )
    if own.has_diverged:
        size = math.hypot(own.levels[-1].mean, math.sqrt(own.levels[-1].observed))
        return "max_level", (
            f"The corrections do not fall: those of level {own.finest} are still about "
            f"{size:.2g}, so the bias may be any size. Check that the levels converge. To try "
            "finer ones, give or raise method.max_level."
        )
    if found.is_lost_in_noise:
        return refused, LOST_IN_NOISE
    if own.rmse < own.rounding:
        return refused, (
            f"Reaching {target} would cost about {need:.2g} steps, and rounding in the noise "
            f"would then exceed it. Raise {key}, for an rmse of over {own.rounding:.2g}."
        )
    tail = ""
    if heavy_level(own.levels, found.rule.hierarchy, own.rmse, _SUSPECT_SAMPLES):
        tail = " A few huge samples carry the variance, so the mean or the variance may not exist."
    if found.is_hopeless:
        return "too_costly", (
            f"Reaching {target} would cost about {need:.2g}{own.cost_name}, so the run was "
            f"refused after its pilot. Raise {key}, or set method.max_cost to go on.{tail}"
        )
    if not own.can_refine and std_error <= own.rmse < math.hypot(std_error, bias):
        return "max_level", (
            f"Level {own.finest} is the finest allowed, and its bias of about {bias:.2g} "
            f"rules out {target}. Allow finer ones, or raise {key}."
        )
    if own.is_unconfirmed:
        target += ", and before a finer grid could check its bias"
    return "max_cost", _out_of_cost(found, target) + tail


def _out_of_cost(found: Quantities, target: str) -> str:
    is_more = found.need > (found.of(PRICE).max_cost or 0)
    remedy = f" to about {found.need:.2g}" if is_more else ""
    return f"The run's cost ran out before it reached {target}. Raise method.max_cost{remedy}."
