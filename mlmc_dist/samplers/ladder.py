"""The levels of a user's own problem, and what a sample on each of them costs."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator

from mlmc_dist.core.custom import greeks_refusal
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Greek, Model, Numerics
from mlmc_dist.core.readers import listed, number
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term

_LARGEST_RESOLUTION = 2**30


def _read_costs(value: Any) -> tuple[float, ...]:
    costs = listed(number(1e-30, 1e30, above=0), 31)(value)
    if list(costs) != sorted(costs):
        raise ValueError("but must run from the cheapest level to the costliest")
    return costs


class Laddered(Model):
    """A model whose levels are the user's own."""

    costs: Annotated[tuple[float, ...], PlainValidator(_read_costs)] | None = Field(
        default=None,
        description="one evaluation's cost on each level that there is, such as [1, 4, 16]",
    )
    cost_order: Annotated[float, PlainValidator(number(most=8, above=0))] = Field(
        default=1.0, description="γ, where a sample on level l costs refinement^(γ l), such as 2"
    )

    def check(self) -> None:
        if self.cost_order != 1:
            self.check_apart("costs", "cost_order")


@dataclass(frozen=True)
class Ladder:
    costs: tuple[float, ...] | None
    cost_order: float
    is_expensive: bool
    """Then the cost of a correction counts both of its sides."""
    refinement: int
    offset: int
    """The user's level that serves as level 0."""

    @classmethod
    def of(cls, model: Laddered, numerics: Numerics) -> Self:
        for key in ("scheme", "treatment"):
            if value := getattr(numerics, key):
                raise JobError(f'method.{key} is "{value}", but your sampler has none. Remove it.')
        if numerics.greeks:
            raise greeks_refusal(numerics.greeks)
        steps, refinement = numerics.steps or 1, numerics.refinement
        offset = round(math.log(steps, refinement))
        if refinement**offset != steps or (model.costs and offset >= len(model.costs)):
            limit = f", up to {refinement ** (len(model.costs) - 1)}" if model.costs else ""
            remedy = f"Give {refinement}^l to choose your sampler's level l{limit}."
            raise JobError(f"method.steps is {steps}, which is no level's resolution. {remedy}")
        return cls(model.costs, model.cost_order, model.is_expensive, refinement, offset)

    @property
    def last_level(self) -> int:
        if self.costs:
            return len(self.costs) - 1 - self.offset
        return int(math.log(_LARGEST_RESOLUTION + 0.5, self.refinement))

    def own_levels(self, term: Term) -> tuple[int, ...]:
        """The user's numbers for the fine level, and for the coarse one if there is one."""
        return tuple(level + self.offset for level in term if level is not None)

    def cost(self, term: Term) -> float:
        sides = self.own_levels(term)
        return sum(map(self._cost, sides if self.is_expensive else sides[:1]))

    def _cost(self, level: int) -> float:
        """Beyond the last of the `costs` nothing is sampled, but an estimator may look ahead."""
        if self.costs:
            return self.costs[min(level, len(self.costs) - 1)]
        return float(self.refinement ** (self.cost_order * level))


@dataclass(frozen=True)
class LadderSampler:
    """What the samplers of such models share."""

    ladder: Ladder
    scale: float | None
    keeps_values: bool = field(default=False, kw_only=True)

    def cost(self, term: Term) -> float:
        return self.ladder.cost(term)

    def choices(self) -> dict[str, str]:
        return {}

    def greeks(self) -> tuple[Greek, ...]:
        return ()

    def quantity(self) -> Self:
        return replace(self, keeps_values=True)

    def hierarchy(self) -> Hierarchy:
        ladder = self.ladder
        return Hierarchy(
            ladder.cost,
            ladder.refinement,
            last_level=ladder.last_level,
            exact_level=ladder.last_level if ladder.costs else None,
            scale=self.scale,
            jump=self.scale or 0,
            is_expensive=ladder.is_expensive,
        )
