"""A job made ready to run: lanes for the runtime, and a way from their books to a result."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.lanes import Estimator, Fitted, Lane
from mlmc_dist.core.ledger import Books
from mlmc_dist.core.problem import LevelSampler, Model, Numerics
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.finance.contracts.american import EarlyExercise
from mlmc_dist.finance.contracts.base import Contract, PathContract
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.path_sampler import PathSampler
from mlmc_dist.finance.reference import reference_price
from mlmc_dist.results.variables import Variables, context


@dataclass(frozen=True)
class Study:
    lanes: Sequence[Lane]
    report: Callable[[Books], Variables]
    """Works on the books of an unfinished run too, and calls no user's function."""
    functions: Collection[Callable[..., Any]] = ()
    """Those of the user's that the lanes call."""


@dataclass(frozen=True)
class Problem:
    """What is to be priced at one point of a job's grid."""

    model: Model
    contract: Contract | None
    seed: int
    prefix: str = ""
    """Sets the point's lanes apart. Their random numbers are those of the point run alone."""

    def sampler(self, numerics: Numerics) -> LevelSampler:
        match self.model, self.contract:
            case _, None:
                return self.model.sampler(numerics)
            case PathModel() as model, PathContract() as contract:
                return PathSampler.of(model, contract, numerics)
            case _, EarlyExercise() as early:
                raise JobError(
                    f'contract.kind is "{early.kind}", which this method.kind cannot price: it '
                    "samples levels of one payoff, and early exercise has two bounds and a fit. "
                    'Use "auto", "mlmc" or "mc".'
                )
        raise TypeError(f"no sampler pairs {self.model!r} with {self.contract!r}")

    def lane(self, stream: str, estimator: Estimator, sampler: Sampler | Fitted) -> Lane:
        return Lane(self.prefix + stream, self.seed, stream, estimator, sampler)

    def context(self, sampler: LevelSampler) -> Variables:
        return context(sampler.choices(), reference_price(self.model, self.contract))
