"""The part of a variance that lies beyond the samples.

Where the tail is long, most runs miss it, and their own scatter does not show that. So the largest
values are extrapolated by a power law (Hill 1975), which errs on the safe side for a lognormal.
"""

import math

import numpy as np

from mlmc_dist.estimators.statistics.distribution import Distribution
from mlmc_dist.estimators.variance import FEWEST_EVENTS, chance_bound

_LARGEST = 100  # values to fit, or an eighth of them
_MOST_REACH = 2  # times the largest value, since a few outliers are no power law
_MOST_EXCESS = 10  # of the mean square beyond a value over its square, where the fit gives it none
_MOST_WANTED = 2**14  # samples, since a very long tail never has enough


def samples_for_spread(kurtosis: float) -> int:
    """A handful from a long tail put its variance, and all that follows from them, far too low."""
    enough = 2 ** math.ceil(math.log2(FEWEST_EVENTS * kurtosis)) if kurtosis > 0 else 0
    return min(enough, _MOST_WANTED)


def tail_variance(found: Distribution, mean: float) -> float:
    """Of the first term. The `mean` and the result are in the bins' units."""
    shares, below = found.by_bin[:2, 0]
    filled, samples = shares > 0, float(found.samples[0])
    tops = (found.tops[filled] - found.bins.centre) / found.bins.spread
    distances = np.abs(tops + below[filled] / shares[filled] - mean)
    order = np.argsort(-distances, kind="stable")
    distances, counts = distances[order], shares[filled][order] * samples
    last = int(np.searchsorted(counts.cumsum(), min(_LARGEST, samples / 8) + 0.5))
    if not (0 < last < len(counts) and distances[last] > 0):
        return 0.0
    beyond, chance = float(counts[:last].sum()), chance_bound(int(samples))
    threshold = math.sqrt(distances[last - 1] * distances[last])
    index = float(counts[:last] @ np.log(distances[:last] / threshold)) / beyond  # 1 / α
    reach = threshold * (beyond / samples / chance) ** min(index, 2.0)
    excess = 2 * index / max(1 - 2 * index, 2 * index / _MOST_EXCESS)
    return float(chance * min(reach, _MOST_REACH * distances[0]) ** 2 * excess)
