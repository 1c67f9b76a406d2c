"""The sampler of a run's statistics: it turns the values of the quantity into histograms."""

from dataclasses import dataclass
from typing import cast

from mlmc_dist.core.bins import bins_of
from mlmc_dist.core.histogram import Histogram
from mlmc_dist.core.quantity import VALUES, Focusing, Values
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Term

_MOST_SAMPLES = 2**19  # in a batch, whose values are all held at once


@dataclass(frozen=True)
class Binning:
    """A series with no tag keeps its values, one with bins counts them, and any other, such as a
    check on the bias, drops them."""

    sampler: Sampler
    exceedances: tuple[float, ...]
    focuses: bool
    """Whether the sampler is `Focusing`."""

    def cost(self, term: Term) -> float:
        return self.sampler.cost(term)

    def batch_size(self, term: Term) -> int:
        return min(self.sampler.batch_size(term), _MOST_SAMPLES)

    def sample(self, batch: Batch) -> SufficientStats:
        series, sampler, thresholds = batch.series, self.sampler, self.exceedances
        if bins := bins_of(series.tag):
            batch = batch._replace(series=series._replace(tag=bins.stream))
            thresholds = tuple(dict.fromkeys(focus.at for focus in bins.foci))
        if self.focuses:
            sampler = cast(Focusing, sampler).focused(thresholds)
        stats = dict(sampler.sample(batch))
        values = cast(Values, stats.pop(VALUES))
        if bins:
            return stats | {VALUES: Histogram.of(bins, values)}
        return stats if series.tag else stats | {VALUES: values}
