"""Whether two summaries of samples agree: up to rounding, or up to chance."""

import math
from collections.abc import Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.failures import failures_of
from mlmc_dist.core.moments import Component, Moments, moments_of, quantities_of, vectors_of
from mlmc_dist.core.reductions import SufficientStats

_OF_SPREAD = 1e-5  # a hundred times what single precision leaves on another type of CPU
_OF_MEAN = 1e-9
_OF_LONE_MEAN = 1e-6  # where the samples are too few or too alike to show their spread
_OF_ONE_VALUE = 1e-4  # of the spread, which allows for single precision
_FEW = 8
_FEWEST_ALIKE = 30  # fewer samples may all be the same by chance


def same_samples(a: SufficientStats, b: SufficientStats) -> bool:
    """Whether two batches hold the same samples, but for their last digits.

    Nothing can be told if a solver failed in just one, which then has other inputs.
    """
    if failures_of(a).dropped != failures_of(b).dropped:
        return True
    if a.keys() != b.keys() or set(quantities := list(quantities_of(a))) != set(quantities_of(b)):
        return False
    # A component near 0 is rounded like the largest of its vector.
    largest = {name: np.abs(one.correction.mean).max() for name, one in vectors_of(a).items()}
    for name in quantities:
        ours, theirs = moments_of(a, name), moments_of(b, name)
        spread = _spread(ours.fine)
        share = _OF_MEAN if spread and ours.samples >= _FEW else _OF_LONE_MEAN
        rounding = _OF_SPREAD * spread + share * abs(ours.fine.mean)
        rounding += _OF_MEAN * largest[name.output] if isinstance(name, Component) else 0
        for x, y in zip(ours.sides, theirs.sides, strict=True):
            if max(abs(x.mean - y.mean), abs(_spread(x) - _spread(y))) > rounding:
                return False
    return True


def count_differences(a: Sequence[Doubles], b: Sequence[Doubles]) -> int:
    """The most values of one array that differ by more than rounding."""
    if [x.shape for x in a] != [y.shape for y in b]:
        return 1
    counts = [0]
    for x, y in zip(a, b, strict=True):
        if x.size:
            with np.errstate(all="ignore"):
                rounding = _OF_ONE_VALUE * x.std() + _OF_LONE_MEAN * abs(x)
                counts.append(int((abs(x - y) > rounding).sum()))
    return max(counts)


def errors_apart(a: Moments, b: Moments, chance: float, size: float = 0.0) -> float:
    """The standard errors between two means; 0 if a gap so wide has more than this `chance`.

    Both are given the larger variance, since the smaller set may lack the rare samples that
    carry it. `size` is that of the numbers whose differences these are, for their rounding.
    """
    most, variance = max(a.samples, b.samples), max(a.variance, b.variance)
    if min(a.samples, b.samples) < 2 or (variance == 0 and most < _FEWEST_ALIKE):
        return 0.0
    from scipy.special import stdtrit  # slow to load, and wanted by few jobs

    rounding = _OF_LONE_MEAN * max(abs(a.mean), abs(b.mean), size, 1e-300)
    noise = math.sqrt(variance * (1 / a.samples + 1 / b.samples))
    gap = abs(a.mean - b.mean) / max(noise, rounding)
    return gap if gap > -stdtrit(most - 1, chance / 2) else 0.0


def _spread(moments: Moments) -> float:
    return math.sqrt(max(moments.m2, 0.0) / max(moments.samples, 1))
