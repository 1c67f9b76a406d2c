"""From a run's ledger to its Greeks, with errors that cover their bias too.

The run samples until the price is accurate enough, so nothing keeps a Greek's bias small. It is
measured on the Greek's own corrections instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import PRICE, Moments, TermMoments, moments_of
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bracket import UNKNOWN
from mlmc_dist.estimators.estimate import Estimate, Total
from mlmc_dist.estimators.levels import Level, corrections, read_levels
from mlmc_dist.estimators.rules import Robust

_ROUNDING = 5e-6  # of a Greek's rough size: what differences and single-precision noise may leave
_RARITY = 4  # a rare payoff lies this many deviations out, and each derivative scales it so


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
    scale, paid = hierarchy.scale or 0.0, _pooled(ledger, hierarchy, PRICE, None)
    rare = scale * greek.unit * _RARITY ** (2 if greek.kind in ("gamma", "vega") else 1)
    pooled = _pooled(ledger, hierarchy, greek.name, 0.0 if greek.certain else rare)
    value, std_error = estimate.outputs[greek.name]
    unseen = paid.is_thin and pooled.is_thin and pooled.std_error > std_error
    if greek.exact and (unseen or not std_error <= pooled.std_error):
        value, std_error = pooled.mean, pooled.std_error
    elif unseen or math.isnan(std_error):
        std_error = pooled.std_error
    bias = 0.0 if greek.exact or estimate.bias == 0 else _bias(estimate, ledger, hierarchy, greek)
    size = min(scale, math.sqrt(paid.mean**2 + paid.observed))
    steps = _steps(pooled.moments.fine, estimate.levels[0].samples)
    return Total(value, math.hypot(std_error, bias, steps, _ROUNDING * size * greek.unit))


def _pooled(ledger: Ledger, hierarchy: Hierarchy, output: str, scale: float | None) -> Level:
    """Every term's fine samples as one set of independent ones, which suits an exact Greek."""
    entries = (ledger[series] for series in sorted(ledger, key=str))
    moments = reduce(Moments.merge, (moments_of(entry.tally, output).fine for entry in entries))
    entry = Entry(moments.samples, 1.0, {PRICE: TermMoments(moments, moments)})
    return read_levels([(Term(0), entry)], Hierarchy(hierarchy.cost, scale=scale))[0]


def _steps(moments: Moments, samples: int) -> float:
    """What two samples on the wrong side of a step would change. A pathwise Greek has a step at
    the strike, and evenly spread points may all fall on one side in the cell that holds it."""
    if not moments.m2 > 0:
        return 0.0
    height = math.sqrt(moments.m4 / moments.m2 + 3 * moments.variance)  # exact for two values
    return 2 * height / samples


def _bias(estimate: Estimate, ledger: Ledger, hierarchy: Hierarchy, greek: Greek) -> float:
    """From the price's own corrections, or from those that chose its one level; 0 without any."""
    finest = estimate.levels[-1].term.fine
    terms = {level.term for level in corrections(estimate.levels)}
    terms = terms or {Term(fine, fine - 1) for fine in range(1, finest + 1)}
    by_size = sorted(ledger.items(), key=lambda pair: (pair[1].samples, str(pair[0])))
    largest = {series.term: entry for series, entry in by_size if series.term in terms}
    levels = read_levels(largest.items(), hierarchy, greek.name)
    return Robust(replace(hierarchy, weak_order=None)).bias(levels) if levels else 0.0
