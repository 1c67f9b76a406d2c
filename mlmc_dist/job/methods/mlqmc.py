"""Multilevel quasi-Monte Carlo."""

import math
from dataclasses import replace
from typing import Literal, cast

from pydantic import Field

from mlmc_dist.core.sampler import Hierarchy, InWholePoints, Sampler
from mlmc_dist.core.terms import REPLICATES, SOBOL
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.sobol import SobolPoints
from mlmc_dist.job.methods.base import Samples, ToAccuracy, one_price
from mlmc_dist.job.study import Problem, Study


def finest_on_points(hierarchy: Hierarchy) -> int:
    """The last level on which a tile can hold a path for each randomisation; below 0 if none."""
    return hierarchy.last_level - math.ceil(math.log(REPLICATES - 0.5, hierarchy.refinement))


class MLQMC(ToAccuracy):
    """Adaptive MLMC on scrambled Sobol points.

    Example:
        >>> method = md.MLQMC(rmse=0.001)
    """

    kind: Literal["mlqmc"] = "mlqmc"
    pilot: Samples = Field(default=512, description="the first samples on a level, such as 512")

    def study(self, problem: Problem) -> Study:
        if not problem.takes_noise:
            owner = "nested risk" if problem.risk else "your sampler"
            raise self.refusal("kind", f'but {owner} draws its own random numbers. Use "mlmc".')
        sampler = self.sampler(problem)
        hierarchy = sampler.hierarchy()
        if hierarchy.is_expensive:  # one at a time, on points or not as its level's count suits
            levels = self.level_range(hierarchy, 1)
            estimator = self.adaptive(problem, sampler, Robust(hierarchy), levels)
            return one_price(problem, sampler, replace(estimator, tag=SOBOL))
        if (finest := finest_on_points(hierarchy)) < 0:
            raise self.refusal("kind", 'but these paths are too long for it. Use "mlmc".')
        rule = Robust(replace(hierarchy, last_level=finest))
        levels = self.level_range(rule.hierarchy, rule.first_corrections())
        pilot = REPLICATES * 2 ** max(0, math.ceil(math.log2(self.pilot / REPLICATES)))
        estimator = self.adaptive(problem, sampler, rule, levels, SobolPoints)
        estimator = replace(estimator, pilot=pilot, tag=SOBOL)
        study = one_price(problem, sampler, estimator)
        (lane,) = study.lanes
        return replace(
            study, lanes=[replace(lane, sampler=InWholePoints(cast(Sampler, lane.sampler)))]
        )
