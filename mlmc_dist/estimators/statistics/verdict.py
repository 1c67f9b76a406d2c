"""What a run has found of its statistics, and whether each has met its target."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED, HEAVY_TAIL, UNRESOLVED, Estimate
from mlmc_dist.estimators.statistics.stages import Statistic

Curve = tuple[Doubles, Doubles, Doubles]
"""Values of the quantity, the CDF at each, and its rmse."""

UNGUARDED = (
    "The run's cost ran out before finer grids could confirm the statistics' bias. Raise "
    "method.max_cost."
)

UNREACHED = "The samples are too few to reach as far as the {}, so its error is unknown."

ROUNDING = 1 + 1e-3
"""Of a target that went through a search."""

STUCK = "stuck"
"""Of a finding whose error more samples would not lower. The run is then unresolved."""

_ONE_LEVEL = "One level cannot show its own bias, so the statistics' errors leave that out."


class Finding(NamedTuple):
    asked: Statistic
    value: float
    rmse: float
    status: str
    """Of the mean that stands in for it."""
    remark: str = ""
    bandwidth: float = 0.0
    unsmoothed_rmse: float = 0.0

    @property
    def is_met(self) -> bool:
        return self.rmse <= ROUNDING * self.asked.rmse and self.status in (CONVERGED, COMPLETE)


class Findings(NamedTuple):
    mean: Estimate
    """From the same samples. Its status and warnings are those of the whole lane."""
    statistics: Sequence[Finding]
    curve: Curve | None


def verdict(mean: Estimate, found: Sequence[Finding], need: float) -> Estimate:
    """The mean, with the statistics' outcome added. `need` is the cost to meet every target."""
    status, warnings = mean.status, list(mean.warnings)
    if any(x.status == COMPLETE for x in found):
        status, warnings = COMPLETE if status == CONVERGED else status, [*warnings, _ONE_LEVEL]
    for missed in (x for x in reversed(found) if not x.is_met):
        status = missed.status if missed.status in _REASONS else "max_cost"
        warnings.insert(0, _warning(missed, status, need, mean.cost))
        status = UNRESOLVED if status == STUCK else status
    warnings += [x.remark for x in found if x.remark]
    return replace(mean, status=status, warnings=tuple(warnings))


_REASONS = {
    UNRESOLVED: "The error of the {name} is unknown, or does not fall: {cause}",
    STUCK: (
        "More samples would not bring {target}: outcomes crowd there more closely than the bins "
        "resolve. Raise statistics.rmse."
    ),
    HEAVY_TAIL: (
        "The tail is too long to reach {target}, which may not exist: a few huge samples carry it, "
        "so its error is unknown. Ask for a quantile or an exceedance instead, raise "
        "statistics.rmse, or set method.max_cost to go on."
    ),
    "too_costly": (
        "Reaching {target} would cost about {need:.2g}, so the run was refused after its first "
        "samples. Raise statistics.rmse, or set method.max_cost to go on."
    ),
    "max_level": (
        "The finest level allowed has a bias that rules out {target}. Allow finer ones, or raise "
        "statistics.rmse."
    ),
    "biased": "A bias that the levels cannot show may rule out {target}.",
    "max_cost": "The run's cost ran out before it reached {target}. Raise method.max_cost{times}.",
}
_ALIKE = "every sample was the same. Give the model a scale: the size of a rarer outcome, or 0."
_IN_GAP = (
    "its probability lies at the edge of a gap, where there are few outcomes or none, so the "
    "quantile may be on either side. Ask for a probability that is a little higher or lower, or "
    "set method.max_cost to go on."
)


def _warning(missed: Finding, status: str, need: float, cost: float) -> str:
    return _REASONS[status].format(
        name=missed.asked,
        target=f"an rmse of {missed.asked.rmse:.3g} for the {missed.asked}",
        need=need,
        times=f", about {need / cost:.2g} times" if need > 1.1 * cost > 0 else "",
        cause=_ALIKE if math.isnan(missed.rmse) else _IN_GAP,
    )
