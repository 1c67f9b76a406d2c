"""Whether a payoff that sees a level's whole grid depends on how that grid is spaced.

Every level cuts each step of level 0 alike, so an uneven grid stays uneven. A payoff that counts
its rows, as `x.mean(axis=0)` does, then converges to the wrong limit, and no correction shows it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.functions import name_of
from mlmc_dist.runtime.watched import arrays_in

_STEPS = 512
_FINER = 8
_PERSISTENT = 0.7  # of a gap, on so many times more steps; one of order ½ would keep 0.35
_OF_SPREAD = 1e-3
_FEWEST_PATHS = 3  # that differ, since a jump in the payoff may fall between two grids
_MOST_NUMBERS = 2**23


def check_spacing(function: Callable[..., Any], t: Doubles, x: Doubles) -> None:
    """Raise a SamplingError if the same paths pay otherwise on an even grid, however fine."""
    lengths = np.diff(t)
    if len(lengths) < 2 or np.ptp(lengths) <= _OF_SPREAD * lengths.mean():
        return
    split = max(4, _STEPS // len(lengths))
    # The even grid is the finer, so that the two always differ by what more steps will mend.
    by_length = np.rint(1.5 * split * lengths / lengths.mean()).astype(int).clip(min=1)
    cuts = np.array([np.full(len(lengths), split), by_length])
    x = x[..., : max(1, _MOST_NUMBERS // (_FINER * split * x[..., 0].size))]
    try:
        gaps = [_gaps(function, t, x, one) for one in (cuts, _FINER * cuts)]
    except Exception:  # what it cannot do on these grids, the run will report on its own
        return
    for (rough, _), (fine, spread) in zip(*gaps, strict=True):
        is_large = np.sum(fine > _OF_SPREAD * spread) >= _FEWEST_PATHS
        if is_large and fine.mean() > _PERSISTENT * rough.mean():
            raise SamplingError(
                f"Your function {name_of(function)} pays otherwise when the same path comes on "
                "evenly spaced times. This job's curves, dividends or dates make every level's "
                "times uneven, so its price would be wrong. Weigh by time, as in "
                "np.trapezoid(x, t, axis=0) / t[-1] for an average, or give contract.monitoring."
            )


def _gaps(
    function: Callable[..., Any], t: Doubles, x: Doubles, cuts: Any
) -> list[tuple[Doubles, float]]:
    """For each output: by path, how far apart the two grids are; and the spread of the payoffs."""
    uneven, even = (_paid(function, t, x, one) for one in cuts)
    return [
        (abs(a - b), float(a.std() + 1e-6 * abs(a).max()))
        for a, b in zip(uneven, even, strict=True)
    ]


def _paid(function: Callable[..., Any], t: Doubles, x: Doubles, cuts: Any) -> list[Doubles]:
    """On straight lines between the points of the paths, with each step cut so many times."""
    step = np.append(np.repeat(np.arange(len(cuts)), cuts), len(cuts) - 1)
    share = np.concatenate([*(np.arange(n) / n for n in cuts), [1.0]])
    times = t[step] * (1 - share) + t[step + 1] * share
    paths = x[..., step, :] * (1 - share[:, None]) + x[..., step + 1, :] * share[:, None]
    returned = function(times, paths)
    outputs = returned.values() if isinstance(returned, dict) else [returned]
    return [np.vstack(list(arrays_in(one))).sum(axis=0) for one in outputs]  # of all dates
