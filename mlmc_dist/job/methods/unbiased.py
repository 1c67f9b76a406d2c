"""Randomised levels."""

import math
from typing import Literal

from mlmc_dist.estimators import unbiased
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.job.methods.base import ToAccuracy, one_price
from mlmc_dist.job.study import Problem, Study

_PILOTED_STEPS = 64  # times those of the first level: far enough to see the variance's order


class Unbiased(ToAccuracy):
    """Rhee and Glynn's estimator, which has no discretisation bias.

    Example:
        >>> method = md.Unbiased(rmse=0.01)
    """

    kind: Literal["unbiased"] = "unbiased"

    def check(self) -> None:
        super().check()
        if self.max_level is not None:
            raise self.refusal("max_level", "but a limit on the levels is a bias. Remove it.")

    def study(self, problem: Problem) -> Study:
        sampler = self.sampler(problem)
        hierarchy = sampler.hierarchy()
        reason = 'which may draw a level of any cost, however expensive. Use "auto" or "mlmc".'
        self.check_cheap("kind", hierarchy, reason)
        # One that is too slow only under this scheme goes on as mlmc, with a warning.
        order = hierarchy.nominal_order or hierarchy.variance_order
        if hierarchy.exact_level is None and order is not None and order <= unbiased.TAIL_ORDER:
            used = " and ".join(f'the {key} "{name}"' for key, name in sampler.choices().items())
            used += ", and method.greeks" * bool(self.greeks)
            raise self.refusal("kind", f"with {used}. {unbiased.too_slow(f'{order:g}')}")
        corrections = max(3, round(math.log(_PILOTED_STEPS, self.refinement)))
        corrections = max(corrections, hierarchy.check_level - (self.coarsest_level or 0))
        levels = self.level_range(hierarchy, corrections)
        main = self.adaptive(problem, sampler, Robust(hierarchy), levels)
        estimator = unbiased.Unbiased(main, problem.seed, falls_back=problem.takes_noise)
        return one_price(problem, sampler, estimator)
