"""Tails so heavy that sampling may never reach its target.

Where a quantity has no mean or no variance, its few largest samples carry the variance however many
are drawn, and each round asks for more than the last. Moments cannot tell that from one very rare
event, so the run is patient, and its warning says how to go on.
"""

from collections.abc import Sequence

from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.levels import Level
from mlmc_dist.estimators.unseen import event_size

HEAVY_TAIL = "heavy_tail"

_FEW = 5  # samples that carry the variance: a Cauchy quantity has about 2
_FEWEST = 1000  # samples, among which that means something
_FAR = 3  # times the rmse: a run that is nearer than this goes on
_FORESEEN = 10  # times the declared scale: an event up to this size is no sign of a tail


def heavy_level(
    levels: Sequence[Level], hierarchy: Hierarchy, rmse: float, patience: int
) -> Level | None:
    """One that has `patience` samples and is still far from the target, by a few of them alone."""
    is_sized = hierarchy.jump is not None or hierarchy.scale is not None
    if hierarchy.order_is_known and is_sized:  # the parts declare their tails
        return None
    for level in levels:
        moments = level.moments.correction
        is_far = level.samples >= patience and level.std_error > _FAR * rmse
        is_carried = _FEW * moments.kurtosis > level.samples
        if is_far and is_carried and event_size(moments) > _FORESEEN * (hierarchy.scale or 0):
            return level
    return None


def suspicion(levels: Sequence[Level], hierarchy: Hierarchy, rmse: float) -> str:
    """To add to the warning of a run that its cost stopped before it could be sure."""
    if not heavy_level(levels, hierarchy, rmse, _FEWEST):
        return ""
    return " A few huge samples carry the variance, so the mean or the variance may not exist."


def too_heavy(level: Level, quantity: str) -> str:
    return (
        f"The mean or the variance of {quantity} may not exist, so its error is unknown: a few of "
        f"the {level.samples:,} samples on level {level.term.fine}, of sizes near "
        f"{event_size(level.moments.correction):.2g}, carry nearly all the variance. Estimate a "
        "quantile, or bound the quantity. If they are rare events of a bounded size, give that as "
        "the scale, or allow more with method.max_cost."
    )
