"""What a model declares of itself. Each default is the value that refuses, or is slow and safe."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.formulas.black_scholes import Lognormal
from mlmc_dist.finance.formulas.law import Law


@dataclass(frozen=True)
class Scheme:
    """A way to step a model. Two of one name are equal, whatever is known of them."""

    name: str
    antithetic: bool = False
    """Each fine path is averaged with its antithetic path, in place of simulating Lévy areas."""
    exact: bool = False
    """The paths have the model's own law at the grid's times."""
    variance_order: float | None = field(default=None, compare=False)
    """β for a call."""
    longest_step: float | None = field(default=None, compare=False)
    """The longest time step at which it resembles the model."""

    def having(self, variance_order: float | None, longest_step: float) -> "Scheme":
        return replace(self, variance_order=variance_order, longest_step=longest_step)


EULER = Scheme("euler")
TAMED = Scheme("tamed")
MILSTEIN = Scheme("milstein")
ANTITHETIC = Scheme("antithetic", antithetic=True)
EXACT = Scheme("exact", exact=True)
QE = Scheme("qe", antithetic=True)
SCHEMES: Mapping[str, Scheme] = {s.name: s for s in (EULER, TAMED, MILSTEIN, ANTITHETIC, EXACT, QE)}


class Markov(NamedTuple):
    """Under `best_scheme` the state is the log prices and then any variances. Each has one Brownian
    motion, and nothing else is random."""

    envelope: Callable[[Doubles], tuple[Doubles, Doubles]]
    """A rough mean and deviation of the state, by time and row; for a variance, of its root."""
    yields: Callable[[Doubles], Doubles]
    """∫ q dt, by time and asset."""


@dataclass(frozen=True)
class ModelTraits:
    schemes: tuple[Scheme, ...] = (EULER,)
    """The default first."""
    weak_order: float = 0.5
    """Of a scheme that is not exact."""
    smooth_in_time: bool = False
    """Its coefficients change abruptly at its `knots` alone, which every grid holds."""
    volatility: float | None = None
    """A rough yearly one, to size a rare payoff. Zero only if nothing is random."""
    positive: bool = False
    """Its prices stay above zero."""
    continuous: bool = False
    """Its paths have no jumps."""
    jump_rate: float = 0.0
    """The mean number of jumps in a year, over all the assets."""
    jump_size: float = 0.0
    """How far one large jump moves a price, as a share of it."""
    exposures: Doubles | None = None
    """Roughly how far each asset's price moves with its own Brownian motion. Those come first."""

    parameters: frozenset[str] = frozenset()
    """For Greeks: those of "spot", "growth" and "volatility" that `moved` can change."""
    volatilities: Doubles | None = None
    """For Greeks: each asset's, if between jumps its logarithm is a Brownian motion with drift."""
    markov: Markov | None = None
    """For early exercise."""

    law: Law = field(default_factory=Law)
    """For reference prices."""
    black_scholes: Lognormal | None = None
    """The one asset, if it follows geometric Brownian motion with constant coefficients."""

    @property
    def best_scheme(self) -> Scheme:
        return next((scheme for scheme in self.schemes if scheme.exact), self.schemes[0])
