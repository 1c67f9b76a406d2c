"""From a run's ledger to its Greeks, with errors that cover their bias too.

The run samples until the price is accurate enough, so nothing keeps a Greek's bias small. It is
measured on the Greek's own corrections instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.moments import PRICE, Moments, moments_of
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.bracket import UNKNOWN
from mlmc_dist.estimators.estimate import Estimate, Total
from mlmc_dist.estimators.variance import (
    RARITY,
    chance_bound,
    corrections,
    has_high_kurtosis,
    hidden_error,
    jump_size,
    read_levels,
    shock_size,
    tail_error,
    tail_of,
)

_ROUNDING = 5e-6  # of a Greek's rough size: what differences and single-precision noise may leave


def split_greeks(
    estimate: Estimate, ledger: Ledger, hierarchy: Hierarchy, greeks: Sequence[Greek]
) -> tuple[Estimate, dict[str, Total]]:
    """The estimate without the outputs that are Greeks, and those."""
    found = {greek.name: _read(estimate, ledger, hierarchy, greek) for greek in greeks}
    others = {name: total for name, total in estimate.outputs.items() if name not in found}
    return replace(estimate, outputs=others), found


def _read(estimate: Estimate, ledger: Ledger, hierarchy: Hierarchy, greek: Greek) -> Total:
    if greek.name not in estimate.outputs:
        return UNKNOWN
    paid, own = _pooled(ledger, PRICE), _pooled(ledger, greek.name)
    (value, std_error), samples = estimate.outputs[greek.name], estimate.levels[0].samples
    pooled_error = math.sqrt(own.variance / own.samples)
    if greek.certain or math.isnan(std_error):
        std_error = pooled_error
    elif greek.exact and pooled_error < std_error:
        value, std_error, samples = own.mean, pooled_error, own.samples
    zero_count = (
        0.0 if greek.certain else _event(greek, own, paid, hierarchy) * chance_bound(samples)
    )
    zero_count = max(zero_count, 0.0 if greek.certain else _hidden(ledger, hierarchy, greek))
    bias = 0.0 if greek.exact or estimate.bias == 0 else _bias(estimate, ledger, hierarchy, greek)
    size = min(hierarchy.scale or 0.0, math.inf if has_high_kurtosis(paid) else jump_size(paid))
    return Total(value, math.hypot(std_error, bias, zero_count, _ROUNDING * size * greek.unit))


def _pooled(ledger: Ledger, output: str) -> Moments:
    """Every term's fine samples as one set of independent ones, which suits an exact Greek."""
    entries = (ledger[series] for series in sorted(ledger, key=str))
    return reduce(Moments.merge, (moments_of(entry.stats, output).fine for entry in entries))


def _event(greek: Greek, own: Moments, paid: Moments, hierarchy: Hierarchy) -> float:
    """How large a sample of the Greek may be that has not come yet.

    A pathwise Greek jumps at the strike. And near a payoff that is rare, or a jump in the payoff
    that is, each derivative multiplies the size by the number of deviations that it lies out.
    """
    scale, order = hierarchy.scale or 0.0, _order(greek)
    tail = tail_error(tail_of(hierarchy, paid), own.samples) / chance_bound(own.samples)
    sizes = [shock_size(hierarchy, scale, own.samples), tail * RARITY ** (order - 1)]
    if has_high_kurtosis(paid):
        sizes.append(scale * RARITY**order)
    elif hierarchy.jump != 0:
        height = hierarchy.jump or min(scale, RARITY * jump_size(paid))  # it may be out of reach
        sizes.append(height * min(max(1.0, hierarchy.jump_distance), RARITY) ** order)
    return max(jump_size(own), max(sizes) * greek.unit)


def _hidden(ledger: Ledger, hierarchy: Hierarchy, greek: Greek) -> float:
    """Likewise as an error, for those trades of a book whose events are rare."""
    alone = [entry for series, entry in ledger.items() if series.term.coarse is None]
    if not (hierarchy.parts and alone):
        return 0.0
    stats = max(alone, key=lambda entry: entry.samples).stats
    return hidden_error(hierarchy.parts, stats, greek.name) * math.pow(RARITY, _order(greek))


def _order(greek: Greek) -> int:
    return 2 if greek.kind in ("gamma", "vega") else 1


def _bias(estimate: Estimate, ledger: Ledger, hierarchy: Hierarchy, greek: Greek) -> float:
    """From the price's own corrections, or from those that chose its one level; 0 without any."""
    finest = estimate.levels[-1].term.fine
    terms = {level.term for level in corrections(estimate.levels)}
    terms = terms or {Term(fine, fine - 1) for fine in range(1, finest + 1)}
    by_size = sorted(ledger.items(), key=lambda pair: (pair[1].samples, str(pair[0])))
    largest = {series.term: entry for series, entry in by_size if series.term in terms}
    levels = read_levels(largest.items(), hierarchy, greek.name)
    return Robust(replace(hierarchy, weak_order=None)).bias(levels).plain if levels else 0.0
