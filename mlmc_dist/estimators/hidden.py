"""The events that a sum's samples may hide, although they vary plenty: those of one small part."""

import numpy as np

from mlmc_dist.core.moments import PRICE, moments_of, vectors_of
from mlmc_dist.core.parts import Parts
from mlmc_dist.core.reductions import Tally
from mlmc_dist.estimators.unseen import FEWEST_EVENTS, chance_bound


def hidden_error(parts: Parts, tally: Tally, output: str = PRICE) -> float:
    """For the term that has no coarse level. Parts may share an event, so their sizes add up."""
    samples = moments_of(tally).samples
    bound, rare = chance_bound(samples), parts.chances * samples < FEWEST_EVENTS
    if vector := vectors_of(tally).get(parts.output):
        m2, m4 = vector.correction.m2, vector.correction.m4
        rare |= (m2 * m2 <= FEWEST_EVENTS * m4) | np.logical_not(m2 > 0)  # as `is_thin`
    unseen = parts.shock_chances * samples < FEWEST_EVENTS
    shocks = unseen * parts.shock_sizes * np.minimum(1.0, parts.shock_chances / bound)
    errors = np.maximum(rare * parts.sizes, shocks) * bound
    if output == PRICE:
        return float(errors.sum()) + parts.rounding
    own, units = parts.units[output]
    return float((errors[own] * units).sum())
