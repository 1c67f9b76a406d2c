"""A user's own level sampler, for a problem that is no SDE."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import Function, OutputNames, Scale, named_outputs
from mlmc_dist.core.moments import PRICE, TermMoments
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.quantity import VALUES, Values
from mlmc_dist.core.readers import count
from mlmc_dist.core.reductions import Reduction, SufficientStats
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.noise.streams import seed_sequence
from mlmc_dist.samplers.evaluation import LARGEST
from mlmc_dist.samplers.ladder import Ladder, Laddered, LadderSampler

_BATCH_COST = 2**22
_BATCH = 2**14
_CALLS_PER_COSTLIEST = 8


class Levels(Laddered):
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
    batch: Annotated[int, PlainValidator(count(1, 2**24))] = Field(
        default=_BATCH, description="the most samples to ask for in one call, such as 100"
    )
    scale: Scale = None
    extra_outputs: OutputNames = None

    @property
    def is_expensive(self) -> bool:
        return self.costs is not None

    def sampler(self, numerics: Numerics) -> "UserSampler":
        return UserSampler(Ladder.of(self, numerics), self.scale, self)


@dataclass(frozen=True)
class UserSampler(LadderSampler):
    levels: Levels

    def batch_size(self, term: Term) -> int:
        most = self.levels.batch
        if not (costs := self.levels.costs):
            return max(1, min(most, int(_BATCH_COST / self.cost(term))))
        # Left to itself, a call stays well below the costliest sample, so that the slots share it.
        allowed = costs[-1] / _CALLS_PER_COSTLIEST if most == _BATCH else most * costs[0]
        return max(1, min(most, round(allowed / self.cost(term))))

    def sample(self, batch: Batch) -> SufficientStats:
        fine, coarse, *_ = *self.ladder.own_levels(batch.series.term), None
        rng = np.random.default_rng(seed_sequence(batch))
        returned = self.levels.sample(fine, coarse, batch.samples, rng)
        if not isinstance(returned, tuple):
            returned = (returned, None)
        if len(returned) != 2 or (coarse is not None and returned[1] is None):
            raise ValueError("model.sample must return a pair: the fine values and the coarse ones")
        expected = (PRICE, *(self.levels.extra_outputs or ())), batch.samples, "model.sample"
        sides = [
            dict(_finite(named_outputs(_as_price(values), *expected), level))
            for values, level in zip(returned, (fine, coarse), strict=True)
            if level is not None
        ]
        stats: dict[str, Reduction] = {
            name: TermMoments.of(sides[0][name], None if coarse is None else sides[1][name])
            for name in sides[0]
        }
        if self.keeps_values:
            stats[VALUES] = Values.of(*(side[PRICE] for side in sides))
        return stats


def _as_price(returned: Any) -> Any:
    """The main output may be called `value`, as a solver's is."""
    if isinstance(returned, Mapping) and PRICE not in returned:
        return {PRICE if name == "value" else name: one for name, one in returned.items()}
    return returned


def _finite(
    outputs: Iterable[tuple[str, Doubles]], level: int | None
) -> Iterator[tuple[str, Doubles]]:
    for name, values in outputs:
        if (bad := np.flatnonzero(~(abs(values) < LARGEST))).size:
            raise ValueError(
                f"model.sample returned {values[bad[0]]:g} for {name} on its level {level}, at "
                f"index {bad[0]}; {bad.size} of the {values.size} values are not finite, or too "
                "large. Mend the sampler for those inputs, since leaving them out would bias the "
                "mean. If only its coarse levels fail, raise method.coarsest_level."
            )
        yield name, values
