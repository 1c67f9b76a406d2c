"""Spikes of probability that are no atoms.

A smooth step counts about half of a spike at its threshold, at every width, so comparing widths
does not show it. The values of single levels do, since they have none of the corrections' noise.
"""

from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.histogram import smooth_step

_EXCESS = np.array([1, -4, 6, -4, 1]) / 6  # of a window, over the cubic through its neighbours
_WINDOWS = (1, 2, 4, 8)  # bins
_SURE = 4.5  # standard errors, since there are thousands of windows
_NARROW = 0.25  # of a step's half-width: a wider window sees the curve of a smooth density
_STEEP = 0.45  # of the half-width: beyond it the step is within 6% of the indicator


class Spikes(NamedTuple):
    """By spike: the ends of the window that holds it, the bins in that, and its probability."""

    low: Doubles
    high: Doubles
    bins: Doubles
    chance: Doubles

    @classmethod
    def of(cls, edges: Doubles, below: Doubles, samples: Doubles) -> "Spikes":
        """From the count of each term's fine values below each edge. A term is pooled with the
        finer ones."""
        pooled, samples = below[::-1].cumsum(axis=0), samples[::-1].cumsum()
        spikes = []
        for bins in _WINDOWS:
            inside = pooled[:, bins:] - pooled[:, :-bins]
            last = inside.shape[1] - 4 * bins
            near = np.stack([inside[:, k * bins :][:, :last] for k in range(5)], axis=-1)
            excess = near @ _EXCESS
            term, k = np.nonzero(excess > _SURE * np.sqrt(near @ _EXCESS**2 + 1))
            chance = excess[term, k] / samples[term]
            spikes.append([edges[k + 2 * bins], edges[k + 3 * bins], np.full(k.size, bins), chance])
        return cls(*np.concatenate(spikes, axis=1))

    def bias(self, at: float, half_width: float) -> float:
        """The most of any one that a smooth step may put on the wrong side of `at`."""
        distance = np.maximum(np.maximum(self.low - at, at - self.high), 0) / half_width
        is_narrow = (self.high - self.low < _NARROW * half_width) | (self.bins <= 2)
        counts = is_narrow & (distance < _STEEP)
        return float((self.chance[counts] * smooth_step(-distance[counts])).max(initial=0.0))
