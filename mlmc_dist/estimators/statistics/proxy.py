"""A statistic that is asked for, and the mean that stands in for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.moments import TermMoments
from mlmc_dist.core.sampler import Hierarchy, Shock, Tail
from mlmc_dist.estimators.statistics.distribution import Distribution

MOST_BIAS = 0.7
"""Of a statistic's rmse: what smoothing, bins or an unseen tail may take of it."""

_TAIL_SAMPLES = 20  # beyond a quantile, before its error is near to normal


class Statistic(NamedTuple):
    name: str
    at: float
    """A threshold or a probability; NaN for the variance."""
    rmse: float

    def __str__(self) -> str:
        return self.name if math.isnan(self.at) else f"{self.name} {self.at:.15g}"


@dataclass(frozen=True)
class Proxy:
    """To first order, a statistic errs as the mean of its influence function does."""

    terms: Sequence[TermMoments]
    hierarchy: Hierarchy
    rmse: float
    """The error of that mean at which the statistic meets its target."""
    value: float
    """Of the statistic."""
    error: Callable[[float], float]
    """The statistic's rmse, from that of the mean."""
    least: int = 0
    """The samples that the first term needs, whatever its error seems to be."""
    rebin_after: "Proxy | None" = None
    """If the bins no longer suit the statistic: what to learn before new ones are fixed."""
    is_undecided: bool = False
    """The CDF is flat at the quantile's probability, so more samples may not help."""
    unseen: float = 0.0
    """What lies beyond the samples of a long tail, as a share of the statistic's target."""
    remark: str = ""
    is_local: bool = True
    """Only values at its threshold move it. A smooth step or a variance sees others too."""


def least_samples(chance: float, hierarchy: Hierarchy) -> int:
    return 0 if hierarchy.scale == 0 else math.ceil(_TAIL_SAMPLES / min(chance, 1 - chance))


def sized(hierarchy: Hierarchy, scale: float | None, jump: float | None, tail: Tail) -> Hierarchy:
    """For a function of the quantity. The check on a fine grid is left to the quantity's mean,
    whose corrections show with far fewer samples what coarse grids miss."""
    scale = 0.0 if hierarchy.scale == 0 else scale
    return replace(hierarchy, scale=scale, jump=jump, tail=tail, last_level=0, precision=0.0)


def of_step(found: Distribution, edge: int, half_width: float = 0.0) -> Hierarchy:
    """For an indicator, which may be smoothed. Its slope is then at most 1.4 / `half_width`."""
    is_sharp = not half_width or found.hierarchy.jump_is_sharp
    hierarchy = replace(
        sized(found.hierarchy, 1.0, float(is_sharp), Tail()),
        shock=Shock(),
        jump_is_sharp=is_sharp,
        jump_may_hide=False,
    )
    if not half_width:
        return bounded(hierarchy, found, found.straddling[:, edge])
    return bounded(hierarchy, found, 1.4 / half_width * found.moves / found.samples)


def bounded(hierarchy: Hierarchy, found: Distribution, errors: Doubles) -> Hierarchy:
    """With a bound for each term on what unseen events may add."""
    bounds = dict(zip(found.terms, errors.tolist(), strict=True))
    return replace(hierarchy, most_unseen=bounds.__getitem__)
