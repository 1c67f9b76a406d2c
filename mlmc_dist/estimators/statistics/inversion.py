"""The error of a quantile, from that of the CDF. No density is needed, so atoms and gaps suit it.

The true quantile lies beyond q + d if F(q + d) < p, whose chance is Φ(−|F − p| / e) where the CDF
errs by e. Integrating 2d times that chance gives the mean square error.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.estimators.statistics.distribution import Distribution

_STEP = 1 / 16
_SHARES = np.exp(-np.arange(_STEP / 2, 36, _STEP))  # of the distance to the furthest sample
_BISECTIONS = 16
_GAP_STEP = 3  # by which a round lowers the CDF's error, while that does not lower the quantile's


@dataclass(frozen=True)
class Inversion:
    distribution: Distribution
    chance: float

    @cached_property
    def value(self) -> float:
        return self.distribution.quantile(self.chance)

    @cached_property
    def edge(self) -> int:
        """The one whose error matters most. Errors elsewhere are taken to keep in step with it."""
        offsets, margins = self._grid
        with np.errstate(divide="ignore"):
            worst = np.argmax(2 * np.log(np.abs(offsets)) - np.minimum(margins, 1e9) ** 2 / 2)
        found, place = self.distribution, self.value + offsets[worst]
        k = int(np.clip(np.searchsorted(found.edges, place), 1, len(found.edges) - 1))
        return k - int(found.rmse[k - 1] > found.rmse[k])

    @property
    def cdf_error(self) -> float:
        return float(self.distribution.rmse[self.edge])

    @property
    def is_in_gap(self) -> bool:
        return self.error(self.cdf_error / 4) > 0.6 * self.error(self.cdf_error)

    def error(self, cdf_error: float) -> float:
        from scipy.special import ndtr  # slow to load, and wanted by few jobs

        if cdf_error == 0 or self.cdf_error == 0:
            return 0.0
        offsets, margins = self._grid
        chances = ndtr(-margins * (self.cdf_error / cdf_error))
        return math.sqrt(2 * _STEP * float(offsets**2 @ chances))

    def cdf_error_for(self, rmse: float) -> float:
        """Few samples lie within a small `rmse`, so the slope over a wider stretch counts too."""
        now, low, high = self.cdf_error, -40.0, 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.error(math.exp(middle)) < rmse else (low, middle)
        if self.error(now) <= rmse:
            return math.exp(low)
        return max(math.exp(low), now * rmse / self.error(now), self.is_in_gap * now / _GAP_STEP)

    def unresolved(self) -> float:
        """What an atom may add that hides in the quantile's bin, and so makes it heavy."""
        found = self.distribution
        k = found.bin_of(self.chance)
        if not 1 < k < len(found.edges) - 1:
            return math.inf
        if found.atom_in(k) is not None:
            return 0.0
        widths, masses = (np.diff(x[k - 2 : k + 2]) for x in (found.edges, found.cdf))
        usual = min(masses[j] * (widths[1] / max(widths[j], widths[1] * 1e-9)) for j in (0, 2))
        excess = masses[1] - usual - 2 * found.std_error[k - 1 : k + 1].max()
        return float(widths[1] / 2 * excess / masses[1]) if excess > 0 else 0.0

    @cached_property
    def _grid(self) -> tuple[Doubles, Doubles]:
        """Distances from the quantile, and how many errors the CDF is from p there."""
        found = self.distribution
        offsets = np.concatenate([(end - self.value) * _SHARES for end in found.span])
        edges = found.edges - self.value
        cdf, errors = (np.interp(offsets, edges, x) for x in (found.cdf, found.rmse))
        return offsets, np.abs(cdf - self.chance) / np.maximum(errors, 1e-100)
