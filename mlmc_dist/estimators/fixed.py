"""A set number of samples on set levels: plain Monte Carlo, and the test of convergence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, spent
from mlmc_dist.core.terms import Series, telescope
from mlmc_dist.estimators.bias import Rule, fit
from mlmc_dist.estimators.estimate import Estimate, summarise
from mlmc_dist.estimators.variance import BEYOND_DOUBT, Level, corrections, tagged

_HIGH_KURTOSIS = 100


@dataclass(frozen=True)
class Fixed:
    rule: Rule
    levels: tuple[int, ...]
    samples: int

    def plan(self, ledger: Ledger) -> Plan:
        return dict.fromkeys(map(Series, telescope(self.levels)), self.samples)

    def forecast(self, ledger: Ledger) -> float:
        return self.samples * sum(map(self.rule.hierarchy.cost, telescope(self.levels)))

    def judge(self, ledger: Ledger) -> Estimate:
        return summarise(tagged(ledger, ""), self.rule, spent(ledger))


class Convergence(Fixed):
    """Rates are fitted on the finer half of the corrections, since the first ones mislead."""

    def judge(self, ledger: Ledger) -> Estimate:
        estimate = super().judge(ledger)
        finer = corrections(estimate.levels)
        finer = finer[-max(3, len(finer) // 2) :]
        estimate = replace(estimate, rates=fit(finer, self.rule.hierarchy.refinement))
        return replace(estimate, warnings=(*estimate.warnings, *self._warnings(estimate, finer)))

    def _warnings(self, estimate: Estimate, finer: Sequence[Level]) -> list[str]:
        found = [
            f"Level {level.term.coarse} has one mean as a fine level and another as a coarse one "
            f"({gap:.3g} standard errors apart), so the sum does not telescope."
            for level, gap in zip(estimate.levels, consistency(estimate.levels), strict=True)
            if gap > BEYOND_DOUBT
        ]
        if not finer or self.rule.hierarchy.is_certain(finer[-1].term):
            return found
        finest = finer[-1]
        if (kurtosis := finest.moments.correction.kurtosis) > _HIGH_KURTOSIS:
            found.append(
                f"The kurtosis on level {finest.term.fine} is {kurtosis:.0f}: a few rare paths "
                "carry its variance, which small samples will therefore misjudge."
            )
        if lost := [str(one.term.fine) for one in finer if not abs(one.mean) > 2 * one.std_error]:
            found.append(
                f"The mean on level {', '.join(lost)} is lost in its noise, so alpha is not "
                "reliable. Raise method.samples."
            )
        if estimate.rates.beta < 0.1:
            found.append("The variance does not fall from level to level, so MLMC gains nothing.")
        return found


def consistency(levels: Sequence[Level]) -> list[float]:
    """How many standard errors lie between a level's mean as fine and as the next one's coarse.

    The telescoping sum needs them equal (Giles 2008, eq. 5). The coarsest level has NaN.
    """
    gaps = [math.nan] * min(1, len(levels))
    for below, level in pairwise(levels):
        a, b = below.moments.fine, level.moments.coarse
        noise = a.variance / a.samples + b.variance / b.samples + level.allowance / b.samples
        rounding = 1e-6 * max(abs(a.mean), 1e-300)
        gaps.append(abs(a.mean - b.mean) / max(math.sqrt(noise), rounding))
    return gaps
