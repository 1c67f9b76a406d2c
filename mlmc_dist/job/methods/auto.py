"""The method for those who state an accuracy and nothing else."""

from typing import Any, Literal

from pydantic import Field

from mlmc_dist.job.methods.base import Method, Samples
from mlmc_dist.job.methods.bounding import Bounding
from mlmc_dist.job.methods.mlmc import MLMC
from mlmc_dist.job.methods.mlqmc import MLQMC, finest_on_points
from mlmc_dist.job.study import Problem, Study

_POOR_COUPLING = 0.5  # below this β the finest levels decide the cost, and points cannot help them
_BOOK_LEVELS = 5  # that a book's bias may call for, whose long paths a tile of points must hold


class Auto(Bounding):
    """Chooses the scheme, the sequence, the levels and their weights. Stated keys are kept.

    Example:
        >>> method = md.Auto(rmse=0.001)
    """

    kind: Literal["auto"] = "auto"
    pilot: Samples | None = Field(  # type: ignore[assignment]
        default=None,
        description="the first samples on a level, such as 2000; by default the chosen method's",
    )

    def study(self, problem: Problem) -> Study:
        return self._choice(problem).study(problem)

    def _choice(self, problem: Problem) -> Method:
        keys: dict[str, Any] = {**self.table(), "kind": None}
        if problem.early_exercise:
            return MLMC(**keys)
        self.check_unbounded("steps")
        if problem.model.is_expensive:
            return MLQMC(**keys) if problem.model.takes_noise else MLMC(**keys)
        if not problem.takes_noise:
            return MLMC(**keys, levels="best")
        if problem.trade and (best := problem.trade[0].traits.best_scheme).exact:
            market, contract = problem.trade
            if (
                keys.setdefault("scheme", best.name) == best.name
                and contract.traits(market).conditioned
            ):
                keys.setdefault("treatment", "plain")  # one exact step's expectation is the formula
        hierarchy = (quasi := MLQMC(**keys)).sampler(problem).hierarchy()
        order = 2 if hierarchy.variance_order is None else hierarchy.variance_order
        poorly_coupled = hierarchy.exact_level is None and order < _POOR_COUPLING
        if (level := hierarchy.resolving_level) and level + 2 > finest_on_points(hierarchy):
            return MLMC(**keys)  # two corrections beyond it show its bias
        if problem.priced_book:  # the best levels for its total may be the worst for a trade
            spare = finest_on_points(hierarchy) - (self.coarsest_level or 0)
            has_room = spare >= (_BOOK_LEVELS if hierarchy.exact_level is None else 0)
            return quasi if has_room and not poorly_coupled else MLMC(**keys)
        if poorly_coupled or finest_on_points(hierarchy) < (self.coarsest_level or 0):
            return MLMC(**keys, levels="best")
        return quasi
