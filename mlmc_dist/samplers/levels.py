"""A user's own level sampler, for a problem that is no SDE."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import Function, OutputNames, Scale, greeks_refusal, named_outputs
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.problem import Greek, Model, Numerics
from mlmc_dist.core.readers import count, number
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.noise.streams import seed_sequence

_BATCH_COST = 2**22
_LARGEST_RESOLUTION = 2**30
_LARGEST_VALUE = 1e74  # a batch sums fourth powers


class Levels(Model):
    """`sample(fine, coarse, samples, rng)` returns the values on both levels, as a pair of arrays
    from the same random inputs. `coarse` may be None. A job with this model has no contract.

    Example:
        >>> def sample(fine, coarse, samples, rng):
        ...     z = rng.standard_normal(samples)
        ...     return z + 2.0**-fine, None if coarse is None else z + 2.0**-coarse
        >>> model = md.Levels(sample=sample)
    """

    kind: Literal["levels"] = "levels"
    sample: Function = Field(description="a function of (fine, coarse, samples, rng)")
    cost_order: Annotated[float, PlainValidator(number(most=8, above=0))] = Field(
        default=1.0, description="γ, where a sample on level l costs refinement^(γ l), such as 2"
    )
    batch: Annotated[int, PlainValidator(count(1, 2**24))] = Field(
        default=2**14, description="the most samples to ask for in one call, such as 100"
    )
    scale: Scale = None
    extra_outputs: OutputNames = None

    def sampler(self, numerics: Numerics) -> "UserSampler":
        return UserSampler.of(self, numerics)


@dataclass(frozen=True)
class UserSampler:
    levels: Levels
    refinement: int
    offset: int
    """The user's level that serves as level 0."""

    @classmethod
    def of(cls, levels: Levels, numerics: Numerics) -> Self:
        for key in ("scheme", "treatment"):
            if value := getattr(numerics, key):
                raise JobError(f'method.{key} is "{value}", but your sampler has none. Remove it.')
        if numerics.greeks:
            raise greeks_refusal(numerics.greeks)
        steps, refinement = numerics.steps or 1, numerics.refinement
        offset = round(math.log(steps, refinement))
        if refinement**offset != steps:
            remedy = f"Give {refinement}^l to choose your sampler's level l."
            raise JobError(f"method.steps is {steps}, which is no level's resolution. {remedy}")
        return cls(levels, refinement, offset)

    def cost(self, term: Term) -> float:
        return float(self.refinement ** (self.levels.cost_order * (term.fine + self.offset)))

    def batch_size(self, term: Term) -> int:
        return max(1, min(self.levels.batch, int(_BATCH_COST / self.cost(term))))

    def choices(self) -> dict[str, str]:
        return {}

    def greeks(self) -> tuple[Greek, ...]:
        return ()

    def hierarchy(self) -> Hierarchy:
        last = int(math.log(_LARGEST_RESOLUTION + 0.5, self.refinement))
        scale = self.levels.scale
        return Hierarchy(self.cost, self.refinement, last_level=last, scale=scale, jump=scale or 0)

    def sample(self, batch: Batch) -> Tally:
        fine, coarse = (None if k is None else k + self.offset for k in batch.series.term)
        rng = np.random.default_rng(seed_sequence(batch))
        returned = self.levels.sample(fine, coarse, batch.samples, rng)
        if not isinstance(returned, tuple):
            returned = (returned, None)
        if len(returned) != 2 or (coarse is not None and returned[1] is None):
            raise ValueError("model.sample must return a pair: the fine values and the coarse ones")
        expected = (PRICE, *(self.levels.extra_outputs or ())), batch.samples, "model.sample"
        upper = dict(_finite(named_outputs(returned[0], *expected), fine))
        if coarse is None:
            return {name: _moments(values) for name, values in upper.items()}
        lower = _finite(named_outputs(returned[1], *expected), coarse)
        return {name: _moments(upper[name], values) for name, values in lower}


def _finite(
    outputs: Iterable[tuple[str, Doubles]], level: int | None
) -> Iterator[tuple[str, Doubles]]:
    for name, values in outputs:
        if (bad := np.flatnonzero(~(abs(values) < _LARGEST_VALUE))).size:
            raise ValueError(
                f"model.sample returned {values[bad[0]]:g} for {name} on its level {level}, at "
                f"index {bad[0]}; {bad.size} of the {values.size} values are not finite, or too "
                "large. Mend the sampler for those inputs, since leaving them out would bias the "
                "mean. If only its coarse levels fail, raise method.coarsest_level."
            )
        yield name, values


def _moments(fine: Doubles, coarse: Doubles | None = None) -> TermMoments:
    if coarse is None:
        return TermMoments(alone := Moments.of(fine), alone)
    return TermMoments(Moments.of(fine - coarse), Moments.of(fine), Moments.of(coarse))
