"""The method for those who state an accuracy and nothing else."""

from typing import Literal

from mlmc_dist.job.methods.bounding import Bounding
from mlmc_dist.job.methods.mlmc import MLMC
from mlmc_dist.job.study import Problem, Study


class Auto(Bounding):
    """Chooses the estimator: at present, adaptive MLMC with its defaults."""

    kind: Literal["auto"] = "auto"

    def check(self) -> None:
        super().check()
        self.target()

    def study(self, problem: Problem) -> Study:
        return MLMC(**{**self.table(defaults=False), "kind": "mlmc"}).study(problem)
