"""The choices that turn a problem into levels, and the sampler that comes of them."""

from dataclasses import dataclass
from typing import Protocol

from mlmc_dist.core.sampler import Hierarchy, Sampler
from mlmc_dist.finance.greeks.names import Greek


@dataclass(frozen=True)
class Numerics:
    """A job's `method` keys that concern the sampler. None takes the problem's default."""

    refinement: int = 2
    scheme: str | None = None
    treatment: str | None = None
    steps: int | None = None
    """Time steps on level 0."""
    greeks: tuple[str, ...] = ()


class LevelSampler(Sampler, Protocol):
    def hierarchy(self) -> Hierarchy: ...

    def choices(self) -> dict[str, str]:
        """The scheme and the like that it uses, for the result to state."""

    def greeks(self) -> tuple[Greek, ...]:
        """Those of its outputs that are Greeks."""
