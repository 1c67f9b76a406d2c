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
from mlmc_dist.estimators.variance import BEYOND_DOUBT

_STEP = 1 / 16
_SHARES = np.exp(-np.arange(_STEP / 2, 36, _STEP))  # of the distance to the furthest sample
_BISECTIONS = 16
_WIDER, _OF_TAIL = 6, 0.2  # the longest stretch: in errors of the CDF, and as a share of the tail
_NEGLIGIBLE = 1e-14  # of the spread
_BIASED = 3  # standard errors: a bias so large is that of an atom which moves with the level

_AROUND = 32  # errors of the CDF
_SPARSE = 0.6  # a lower `_power` than this is no density's
_CLOSEST, _CLOSEST_IF_EXPENSIVE = (
    1e-3,
    5e-3,
)  # of the tail: the least error of the CDF to seek in a gap
_LAST_FALL = 10  # of the CDF's error beyond that, which is made only if it should meet the target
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
        """The one whose error matters most. Errors elsewhere are taken to keep in step with it.

        The bias beside an atom says nothing of the noise elsewhere, so noise that matters is first.
        """
        _, noise, bias = self._at_offsets
        offsets, margins = self._offsets, self._margins(1.0, 1.0)
        with np.errstate(divide="ignore"):
            logs = 2 * np.log(np.abs(offsets)) - np.minimum(margins, 1e9) ** 2 / 2
        of_noise = np.where(bias > _BIASED * noise, -np.inf, logs)
        if np.exp(of_noise).sum() > np.exp(logs).sum() / 4:
            logs = of_noise
        worst = self._usual if self.is_sparse else np.argmax(logs)
        found, place = self.distribution, self.value + offsets[worst]
        k = int(np.clip(np.searchsorted(found.edges, place), 1, len(found.edges) - 1))
        return k - int(found.rmse[k - 1] > found.rmse[k])

    @property
    def cdf_error(self) -> float:
        return float(self.distribution.rmse[self.edge])

    @property
    def tail(self) -> float:
        return min(self.chance, 1 - self.chance)

    @property
    def is_sparse(self) -> bool:
        """Whether the quantile may lie in a gap, or where outcomes all but stop."""
        return self._power < _SPARSE

    def is_undecided(self, rmse: float) -> bool:
        """Whether the CDF is p across a gap wider than this, as nearly as is worth finding out."""
        is_close = self.is_sparse and self.cdf_error < self._closest
        return is_close and self.error(self.cdf_error) > rmse * _LAST_FALL**self._power

    def error(self, cdf_error: float) -> float:
        """Over a stretch as short as its own error, the estimate's slope is mostly noise. So away
        from atoms and gaps, it is read over a longer one."""
        near = self._integral(cdf_error)
        if not near or self._is_uneven:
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
        is_flat = self.is_sparse or self._integral(now) > 0.3 * self._integral(8 * now)
        closest = 0.8 * self._closest if self.is_sparse and now > self._closest else 0.0
        return max(math.exp(low), now * rmse / self.error(now), is_flat * now / _GAP_STEP, closest)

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

    @property
    def _closest(self) -> float:
        return self.tail * (
            _CLOSEST_IF_EXPENSIVE if self.distribution.hierarchy.is_expensive else _CLOSEST
        )

    @cached_property
    def _usual(self) -> int:
        """The offset with the median error of the CDF, over the stretch where it may be p."""
        order = np.argsort(np.hypot(*self._at_offsets[1:]), kind="stable")
        lengths = np.abs(self._offsets) * (self._margins(1.0, 1.0) <= BEYOND_DOUBT)
        reached = np.cumsum(lengths[order])
        return int(order[np.searchsorted(reached, reached[-1] / 2)])

    @cached_property
    def _power(self) -> float:
        """That stretch shrinks like the CDF's error to this power: 1 at a density, and 0 in a gap.
        It is taken as 1 until the samples can tell."""
        cdf, noise, bias = self._at_offsets
        error, off = math.hypot(noise[self._usual], bias[self._usual]), np.abs(cdf - self.chance)
        near, far = (np.abs(self._offsets) @ (off <= k * error) for k in (BEYOND_DOUBT, _AROUND))
        if not (near and 0 < _AROUND * error < 2 * self.tail):
            return 1.0
        return math.log(far / near, _AROUND / BEYOND_DOUBT)

    @cached_property
    def _is_uneven(self) -> bool:
        """Whether a gap or an atom is near."""
        found, error = self.distribution, self.cdf_error
        if self.is_sparse or self._integral(error / 2) > 0.6 * self._integral(4 * error):
            return True
        edges = np.array([found.edge_at(atom) for atom in found.bins.atoms], np.int64)
        reach = 3 * _WIDER * error
        below, above = found.cdf[edges - 1] - reach, found.cdf[edges] + reach
        return bool(((below < self.chance) & (self.chance < above)).any())

    def _integral(self, cdf_error: float) -> float:
        from scipy.special import ndtr  # slow to load, and wanted by few jobs

        if cdf_error == 0 or self.cdf_error == 0:
            return 0.0
        found, factor = self.distribution, cdf_error / self.cdf_error
        is_bias = found.bias[self.edge] > _BIASED * found.std_error[self.edge]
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
