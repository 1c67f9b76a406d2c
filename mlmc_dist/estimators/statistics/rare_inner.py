"""Inner outcomes that are too rare for the finest level.

Nearly every scenario then misses them, on every level alike, and a few get far too much. The mean
is still right, and the corrections are small, but the distribution is wrong. It shows in the inner
noise: an outcome of size S and chance p gives a mean of n inner samples the kurtosis 1 / (n p), and
takes S p from the scenarios that miss it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import INNER_NOISE, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.statistics.distribution import Distribution
from mlmc_dist.estimators.statistics.verdict import Finding
from mlmc_dist.estimators.variance import FEWEST_EVENTS, chance_bound, event_size

_FAR = 10  # times a shortfall's distance from the median, which a merely long tail does not reach


class RareInner(NamedTuple):
    shift: float = 0.0
    """How far such outcomes may move a scenario's value: S p."""
    one_in: float = 0.0
    """1 / p."""
    size: float = 0.0
    """What one of them does to a scenario on the finest level: S / n."""

    @classmethod
    def of(cls, entries: Sequence[tuple[Term, Entry]], hierarchy: Hierarchy) -> "RareInner":
        """The most that any correction shows, or that all of them may have missed."""

        def inner(level: int) -> float:
            return hierarchy.inner_samples * math.pow(hierarchy.refinement, level)

        noises = [(term, moments_of(entry.stats, INNER_NOISE).fine) for term, entry in entries]
        if not (paths := round(sum(x.samples * inner(term.fine) for term, x in noises))):
            return cls()
        found = [((hierarchy.scale or 0.0) * chance_bound(paths), 1 / chance_bound(paths))]
        finest = max(term.fine for term, _ in entries)
        for term, noise in noises:
            if (one_in := noise.kurtosis * inner(term.fine)) > FEWEST_EVENTS * inner(finest):
                found.append((noise.variance / event_size(noise), one_in))
        shift, one_in = max(found)
        return cls(shift, one_in, shift * one_in / inner(finest))

    def added_to(self, finding: Finding, distribution: Distribution) -> Finding:
        """Unless it is within the target. A variance's corrections hold all of the noise."""
        asked, bias = finding.asked, self.shift
        if asked.name == "exceedance":
            around = asked.at + np.array([-bias, bias])
            bias = float(np.ptp(np.interp(around, distribution.edges, distribution.cdf))) / 2
        elif asked.name == "shortfall":
            is_far = self.size > _FAR * (finding.value - distribution.quantile(0.5))
            bias /= 2 * (1 - asked.at) if is_far else 1  # those of one sign all land in the tail
        if asked.name == "variance" or not bias > asked.rmse:
            return finding
        remark = (
            f"Inner outcomes as rare as about 1 in {self.one_in:.0e} may move the {asked} by "
            f"{bias:.2g} or more, and no level has inner samples enough to tell. Raise "
            f"inner_samples to about {self.one_in / FEWEST_EVENTS:.0e}, or raise statistics.rmse."
        )
        status = "biased" if finding.is_met else finding.status
        return finding._replace(rmse=math.hypot(finding.rmse, bias), status=status, remark=remark)
