"""A price that is a sum of many payoffs, each of which may hide an event of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mlmc_dist.core.arrays import Doubles, Indices


@dataclass(frozen=True, eq=False)
class Parts:
    """Each array is by component of the vector `output`, and sizes are in units of the price."""

    output: str
    sizes: Doubles
    """Of an event that no sample has shown yet."""
    chances: Doubles
    """At least that of the rarer side of a kink. A hedge may leave nothing else."""
    shock_chances: Doubles
    shock_sizes: Doubles
    rounding: float
    """The error that is left where the parts cancel."""
    units: Mapping[str, tuple[Indices, Doubles]] = field(default_factory=dict)
    """For each Greek: the parts that have it, and its rough size for each payoff of size 1."""
