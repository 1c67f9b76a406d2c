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
_WIDER, _OF_TAIL = 6, 0.2  # the longest stretch: in errors of the CDF, and as a share of the tail
_CLOSEST, _CLOSEST_IF_DEAR = 3e-4, 1e-2  # of the tail
_NEGLIGIBLE = 1e-14  # of the spread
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
        offsets, margins = self._offsets, self._margins(1.0, 1.0)
        with np.errstate(divide="ignore"):
            worst = np.argmax(2 * np.log(np.abs(offsets)) - np.minimum(margins, 1e9) ** 2 / 2)
        found, place = self.distribution, self.value + offsets[worst]
        k = int(np.clip(np.searchsorted(found.edges, place), 1, len(found.edges) - 1))
        return k - int(found.rmse[k - 1] > found.rmse[k])

    @property
    def cdf_error(self) -> float:
        return float(self.distribution.rmse[self.edge])

    @cached_property
    def is_in_gap(self) -> bool:
        """Whether the quantile's error hardly depends on the CDF's."""
        return self._integral(self.cdf_error / 2) > 0.6 * self._integral(4 * self.cdf_error)

    @property
    def tail(self) -> float:
        return min(self.chance, 1 - self.chance)

    def is_undecided(self, rmse: float) -> bool:
        """Whether the CDF is p across a gap wider than this, as nearly as is worth finding out."""
        closest = _CLOSEST_IF_DEAR if self.distribution.hierarchy.is_dear else _CLOSEST
        is_close = self.cdf_error < closest * self.tail
        return is_close and self.is_in_gap and self.error(self.cdf_error) > rmse

    def error(self, cdf_error: float) -> float:
        """Over a stretch as short as its own error, the estimate's slope is mostly noise. So away
        from atoms and gaps, it is read over a longer one."""
        near = self._integral(cdf_error)
        if not near or self.is_in_gap or self._is_near_atom:
            return near
        wider = min(max(1.0, _OF_TAIL * self.tail / cdf_error), _WIDER)
        return max(self._integral(wider * cdf_error) / wider, near / 2)

    def cdf_error_for(self, rmse: float) -> float:
        """Few samples lie within a small `rmse`, so the slope over a wider stretch counts too."""
        now, low, high = self.cdf_error, -40.0, 8.0  # a bias may be several times an atom's chance
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.error(math.exp(middle)) < rmse else (low, middle)
        if self.error(now) <= rmse:
            return math.exp(low)
        is_flat = self._integral(now) > 0.3 * self._integral(8 * now)
        return max(math.exp(low), now * rmse / self.error(now), is_flat * now / _GAP_STEP)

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
    def _is_near_atom(self) -> bool:
        found = self.distribution
        edges = np.array([found.edge_at(atom) for atom in found.bins.atoms], np.int64)
        reach = 3 * _WIDER * self.cdf_error
        below, above = found.cdf[edges - 1] - reach, found.cdf[edges] + reach
        return bool(((below < self.chance) & (self.chance < above)).any())

    def _integral(self, cdf_error: float) -> float:
        from scipy.special import ndtr  # slow to load, and wanted by few jobs

        if cdf_error == 0 or self.cdf_error == 0:
            return 0.0
        found, factor = self.distribution, cdf_error / self.cdf_error
        # The bias beside an atom that moves with the level says nothing of the noise elsewhere.
        is_bias = found.bias[self.edge] > 3 * found.std_error[self.edge]
        chances = ndtr(-self._margins(min(factor, 1.5) if is_bias else factor, factor))
        error = math.sqrt(2 * _STEP * float(self._offsets**2 @ chances))
        return error if error > _NEGLIGIBLE * self.distribution.bins.spread else 0.0

    def _margins(self, of_noise: float, of_bias: float) -> Doubles:
        """How many errors the CDF is from p at each offset, with these factors on the errors."""
        cdf, noise, bias = self._at_offsets
        errors: Doubles = np.maximum(np.hypot(of_noise * noise, of_bias * bias), 1e-100)
        return np.abs(cdf - self.chance) / errors

    @cached_property
    def _offsets(self) -> Doubles:
        return np.concatenate([(end - self.value) * _SHARES for end in self.distribution.span])

    @cached_property
    def _at_offsets(self) -> list[Doubles]:
        found = self.distribution
        curves = found.cdf, found.std_error, found.bias
        return [np.interp(self._offsets, found.edges - self.value, x) for x in curves]
