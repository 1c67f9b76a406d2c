"""Whether a few samples show the corrections to fall. Only then do they foretell the bias.

A small mean is lost in its noise, but its root mean square bounds it and is known far sooner. So
corrections are judged by both: by their means where those are clear, and by their mean squares.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.variance import BEYOND_DOUBT, SURE, Level

CLEAR = 8
"""Standard errors, at which a mean is known well enough to tell that it has not fallen."""

_FLAT = 0.85  # of an earlier correction: a later one that is as large has not fallen
_MANY_LEVELS = 16  # over which a correction that does not fall might add up
_ROUNDING = 1e-4  # of the rmse: corrections so small may grow, as a solver's rounding does
_LIKELY = 1.5  # standard errors, at which growth counts once there are enough samples
_ENOUGH = 256  # samples, beyond which one more level tells more of a slow change
_LEAST_DOUBT = 0.05  # of a ratio of mean squares, so that exact ones may be steady
_STALL_LEVELS, _STALL_COST = 3, 64  # no fall over so many levels, and such a rise in cost, is final


@dataclass(frozen=True)
class Trend:
    corrections: Sequence[Level]
    rmse: float

    @property
    def is_flat(self) -> bool:
        """Whether the last mean matters, and is about as large as the one before."""
        return self._is_flat_over(1)

    @cached_property
    def is_growing(self) -> bool:
        """Whether the mean squares rise. However small, such corrections may add up to anything."""
        if not self._rises or self._rises[0] < -SURE:
            return False
        return max(self._rises) > (_LIKELY if self._has_enough else SURE)

    @cached_property
    def is_steady(self) -> bool:
        """Whether the last mean is well known, and has not fallen. However small, it may be
        growing too slowly for one level to show."""
        if not self._rises or self._has_fallen(_STALL_LEVELS):
            return False
        last = self.corrections[-1]
        return abs(last.mean) > (BEYOND_DOUBT if self._has_enough else CLEAR) * last.std_error

    @property
    def is_open(self) -> bool:
        """Whether the last two need more samples to show a fall, which none before has shown."""
        if not self._rises or self._has_enough or self.is_growing or self.is_flat:
            return False
        return not (self.is_steady or self._has_fallen(_STALL_LEVELS))

    @property
    def is_stalled(self) -> bool:
        """Whether they have not fallen for so long that finer levels would only cost more."""
        if not (far := self._far):
            return False
        is_flat = self.is_flat and self._is_flat_over(far)
        return self.has_grown or is_flat or (self.is_steady and not self._has_fallen(far))

    @property
    def has_grown(self) -> bool:
        """Whether they grow, and beyond doubt have done so for that long."""
        if not (self.is_growing and self._far):
            return False
        last = self.corrections[-1]
        return any(_rise(level, last) > BEYOND_DOUBT for level in self.corrections[: -self._far])

    def wanted(self) -> dict[Term, int]:
        """The samples that bring an open trend nearer to a decision."""
        last = self.corrections[-2:]
        samples = min(_ENOUGH, 2 * min(level.samples for level in last))
        return {level.term: samples for level in last if level.samples < samples}

    @cached_property
    def _far(self) -> int:
        """How many corrections back lies one that is far coarser and cheaper; 0 if none does."""
        costs = [level.sample_cost for level in reversed(self.corrections)]
        steps = range(_STALL_LEVELS, len(costs))
        return next((k for k in steps if _STALL_COST * costs[k] <= costs[0]), 0)

    @cached_property
    def _rises(self) -> list[float]:
        """To the last correction from those before it, the nearest first, unless it is nothing."""
        if not self.corrections or _square(self.corrections[-1]) <= (_ROUNDING * self.rmse) ** 2:
            return []
        *before, last = self.corrections[-1 - _STALL_LEVELS :]
        return [_rise(level, last) for level in reversed(before)]

    @property
    def _has_enough(self) -> bool:
        return min(level.samples for level in self.corrections[-2:]) >= _ENOUGH

    def _is_flat_over(self, back: int) -> bool:
        if len(found := self.corrections) <= back:
            return False
        size, before = abs(found[-1].mean), max(abs(x.mean) for x in found[-1 - back : -1])
        if not size > max(3 * found[-1].std_error, self.rmse / _MANY_LEVELS):
            return False
        return size >= _FLAT * before or not self._has_fallen(max(back, _STALL_LEVELS))

    def _has_fallen(self, back: int) -> bool:
        """Whether the last mean square is clearly smaller, or its mean than one of so many."""
        (*before, last), least = self.corrections[-1 - back :], self._least_fall
        return min(self._rises, default=0.0) < -least or any(
            _FLAT * abs(x.mean) - abs(last.mean) > least * math.hypot(x.std_error, last.std_error)
            for x in before
        )

    @cached_property
    def _least_fall(self) -> float:
        """In standard errors. A run that has seen no fall looks again and again, until chance
        would show one."""
        earlier = replace(self, corrections=self.corrections[:-1])
        return BEYOND_DOUBT if earlier.is_steady or earlier.is_growing else SURE


def _rise(earlier: Level, later: Level) -> float:
    """From one mean square to another, in standard errors. The cube root of each is nearly normal
    even for a few samples (Wilson and Hilferty)."""
    if not (_square(earlier) > 0 and _square(later) > 0):
        return 0.0
    ratio = math.cbrt(_square(later) / _square(earlier))
    return 3 * (ratio - 1) / math.hypot(_doubt(later), ratio * _doubt(earlier), _LEAST_DOUBT)


def _square(level: Level) -> float:
    return level.moments.correction.variance + level.mean**2


def _doubt(level: Level) -> float:
    """The relative standard error of the mean square. A few samples understate the kurtosis."""
    moments = level.moments.correction
    noisy = moments.variance / _square(level)
    kurtosis = moments.kurtosis if moments.kurtosis > 3 else 3.0
    return math.sqrt(noisy * ((kurtosis - 1) * noisy + 4 * (1 - noisy)) / level.samples)
