"""From a run's ledger to its Greeks, with errors that cover their bias too.

The run samples until the price is accurate enough, so nothing keeps a Greek's bias small. It is
measured on the Greek's own corrections instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bracket import UNKNOWN
from mlmc_dist.estimators.estimate import Estimate, Total
from mlmc_dist.estimators.levels import corrections, read_levels
from mlmc_dist.estimators.rules import Robust
from mlmc_dist.finance.greeks.names import Greek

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
    summed, scale = estimate.outputs[greek.name], hierarchy.scale or 0.0
    pooled = _pooled(ledger, hierarchy, greek, scale * greek.unit)
    value, std_error = summed
    if math.isnan(std_error) or (greek.exact and pooled.std_error < std_error):
        value, std_error = pooled
    paid = _fine_samples(ledger, PRICE)
    size = min(scale, math.sqrt(paid.mean**2 + paid.variance))
    bias = 0.0 if greek.exact or estimate.bias == 0 else _bias(estimate, ledger, hierarchy, greek)
    return Total(value, math.hypot(std_error, bias, _ROUNDING * size * greek.unit))


def _fine_samples(ledger: Ledger, output: str) -> Moments:
    entries = (ledger[series] for series in sorted(ledger, key=str))
    return reduce(Moments.merge, (entry.output(output).fine for entry in entries))


def _pooled(ledger: Ledger, hierarchy: Hierarchy, greek: Greek, scale: float) -> Total:
    """Every term's samples as one set of independent ones, which suits an exact Greek."""
    moments = _fine_samples(ledger, greek.name)
    entry = Entry(moments.samples, 1.0, {PRICE: TermMoments(moments, moments)})
    known = Hierarchy(hierarchy.cost, scale=0.0 if greek.certain else scale)
    (level,) = read_levels([(Term(0), entry)], known)
    return Total(level.mean, level.std_error)


def _bias(estimate: Estimate, ledger: Ledger, hierarchy: Hierarchy, greek: Greek) -> float:
    """From the price's own corrections, or from those that chose its one level; 0 without any."""
    finest = estimate.levels[-1].term.fine
    terms = {level.term for level in corrections(estimate.levels)}
    terms = terms or {Term(fine, fine - 1) for fine in range(1, finest + 1)}
    by_size = sorted(ledger.items(), key=lambda pair: (pair[1].samples, str(pair[0])))
    largest = {series.term: entry for series, entry in by_size if series.term in terms}
    levels = read_levels(largest.items(), hierarchy, greek.name)
    return Robust(replace(hierarchy, weak_order=None)).bias(levels) if levels else 0.0
