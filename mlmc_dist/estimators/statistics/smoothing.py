"""An indicator, smoothed as widely as its bias allows.

Two grids differ on an indicator by 1, with a chance of order h. On a smooth step they differ by the
order of h, so its corrections' variance falls as the quantity's own does. Every sample is smoothed
over a range of bandwidths, and the width is chosen afterwards.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.bins import BANDWIDTHS, STEP
from mlmc_dist.core.histogram import smooth_step
from mlmc_dist.core.moments import TermMoments
from mlmc_dist.estimators.statistics.distribution import Distribution, with_means
from mlmc_dist.estimators.variance import SURE

_BIAS_SHARE = 0.35  # of the rmse
_WIDER = (2, 8)  # The next two widths add 3 and 15 times the bias, once it falls like δ⁴.
_LEDGE_WIDTHS = 4  # wider ones, which show whether the bias falls like δ alone
_BINS = 4  # the fewest in a half-width, which bins away from the focus must resolve


class Bandwidth(NamedTuple):
    number: int
    half_width: float
    bias: float


@dataclass(frozen=True)
class Smoother:
    distribution: Distribution
    focus: int

    def choose(self, at: float, rmse: float) -> Bandwidth | None:
        """The widest step that the wider ones vouch for, and that no narrower one contradicts."""
        found, focus = self.distribution, self.distribution.bins.foci[self.focus]
        if not focus.reach or len(found.terms) < 2:
            return None
        plain = [np.interp(at, found.edges, x) for x in (found.above.sum(0), found.std_error**2)]
        values = np.append(self.means(at).sum(axis=0), plain[0])
        variances = np.append(self._variances, plain[1])
        narrowest = _BINS * STEP * math.hypot(focus.doubt, at - focus.at)
        for k in range(len(_WIDER), BANDWIDTHS):
            width, gaps = float(focus.half_widths[k]), np.abs(values - values[k])
            if not (narrowest < width <= self._room(at) and variances[k] < variances[-1]):
                continue
            narrower = gaps[k:] - SURE * np.sqrt(np.abs(variances[k:] - variances[k]))
            bias = max(*(gaps[k - 1 - j] / share for j, share in enumerate(_WIDER)), *narrower)
            bias = max(bias, _of_ledge(gaps[: k + 1], math.sqrt(variances[k])))
            bias = max(bias, found.spikes.bias(at, width))
            if bias <= _BIAS_SHARE * max(rmse, np.sqrt(variances[k])):
                return Bandwidth(k, width, float(bias))
        return None

    def means(self, at: float) -> Doubles:
        """By term and bandwidth: those at the focus, and the move from there by the bins."""
        if at == self.distribution.bins.foci[self.focus].at:
            return self._powers[:, :, 0]
        return self._powers[:, :, 0] + self._from_bins(at) - self._at_focus

    def moments(self, bandwidth: Bandwidth, at: float, share: float = 1.0) -> list[TermMoments]:
        found = self.distribution
        by_bin = smooth_step(np.clip((found.tops - at) / bandwidth.half_width, -1, 1))
        terms = found.moments(self._powers[:, bandwidth.number], by_bin)
        return with_means(terms, self.means(at)[:, bandwidth.number], share)

    @cached_property
    def _at_focus(self) -> Doubles:
        return self._from_bins(self.distribution.bins.foci[self.focus].at)

    @cached_property
    def _own_bins(self) -> tuple[Doubles, Doubles, Doubles]:
        return self.distribution.about(self.focus)

    @cached_property
    def _powers(self) -> Doubles:
        probes = self.distribution.probes(self.focus)
        return probes[:, 1:2] + probes[:, 2:]

    @cached_property
    def _variances(self) -> Doubles:
        spreads = np.maximum(self._powers[:, :, 1] - self._powers[:, :, 0] ** 2, 0)
        return 1 / (self.distribution.samples - 1) @ spreads

    def _room(self, at: float) -> float:
        """As far as the nearest atom. A sample on the threshold itself shows one there."""
        found = self.distribution
        focus = found.bins.foci[self.focus]
        if not focus.doubt and found.fine[:, found.edge_at(focus.at)].any():
            return 0.0
        return min((abs(atom - at) for atom in found.bins.atoms), default=np.inf)

    def _from_bins(self, at: float) -> Doubles:
        """The step is taken to be straight within each bin."""
        bins, (tops, counts, distances) = self.distribution.bins, self._own_bins
        widths = bins.foci[self.focus].half_widths
        u = np.clip((tops[:, None] - at) / widths, -1, 1)
        slopes = 15 / 32 * (3 - u * u * (10 - 7 * u * u)) * (bins.spread / widths)
        means: Doubles = counts @ smooth_step(u) + distances @ slopes
        return means


def _of_ledge(gaps: Doubles, noise: float) -> float:
    """Where the density jumps at the threshold, the bias is in proportion to the width. That is
    assumed unless it grows clearly faster. `gaps` run from the widest step to the one in hand."""
    wider = min(_LEDGE_WIDTHS, len(gaps) - 1)
    linear = float(gaps[-1 - wider]) / (math.sqrt(2) ** wider - 1)
    return 0.0 if linear > 2 * gaps[-3] + noise else linear
