"""What a model declares of itself. Each default is the value that refuses, or is slow and safe."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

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
    conditional: bool = False
    """Contracts may take the price's law given a random variance's whole path. It needs `simulate`,
    since it may draw variates that are not in the `Increments`."""
    leaps: bool = False
    """The prices go from knot to knot, and only the variance takes the grid's steps. That suits a
    payoff on dates alone, whose bias then falls like h², and whose β is a call's 2."""
    variance_order: float | None = field(default=None, compare=False)
    """β for a call, without leaps."""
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
CONDITIONAL_QE = Scheme("conditional-qe", antithetic=True, conditional=True)
CHI_SQUARE = Scheme("chi-square", conditional=True)
SCHEMES: Mapping[str, Scheme] = {
    scheme.name: scheme
    for scheme in (EULER, TAMED, MILSTEIN, ANTITHETIC, EXACT, QE, CONDITIONAL_QE, CHI_SQUARE)
}


class Preference(Protocol):
    def __call__(self, *, on_dates: bool, integrable: bool) -> Scheme | None:
        """The conditional scheme, if any, that beats the first one on whole paths from now.

        The contract may look at its dates alone, and may be able to use a conditional law.
        """


Envelope = Callable[[Doubles], tuple[Doubles, Doubles]]
"""Where a model's states are likely to lie. The regression of early exercise is designed on it."""


class Markov(NamedTuple):
    """Under `best_scheme` the state is the log prices and then any variances. Each has one Brownian
    motion, and nothing else is random but the jumps that `Increments.jumps` hands it."""

    envelope: Envelope
    """A rough mean and deviation of the state, by time and row; for a variance, of its root."""
    yields: Callable[[Doubles], Doubles]
    """∫ q dt, by time and asset. It rises wherever an asset pays anything."""
    intensities: Doubles | None = None
    """Each asset's jumps in a year."""
    lognormal: bool = False
    """There is one asset, and the envelope is exactly the law of its logarithm."""


@dataclass(frozen=True)
class ModelTraits:
    schemes: tuple[Scheme, ...] = (EULER,)
    """The default first, unless the `preference` names another."""
    preference: Preference | None = None
    integrated: bool = False
    """The scheme in use is conditional, and the contract is `integrable`."""
    weak_order: float = 0.5
    """Of a scheme that is not exact."""
    commutes: bool = False
    """Its noise commutes, so that Milstein's scheme needs no Lévy areas."""
    smooth_in_time: bool = False
    """Its coefficients change abruptly at its `knots` alone, which every grid holds."""
    resolving_step: float = math.inf
    """Longer time steps pass over features of its coefficients, and so agree on a wrong price."""
    takes_tables: bool = False
    """It honours curves and cash dividends."""
    exact_knots: tuple[float, ...] | None = None
    """Those of its knots that exact steps need, if nothing looks between dates; None for all."""
    drops: tuple[float, ...] = ()
    """The times of its cash dividends."""
    scales_until: float = 0.0
    """Up to this time, a move in one price scales all its later ones, and changes nothing else."""
    volatility: float | None = None
    """A rough yearly one, to size a rare payoff. Zero only if nothing is random."""
    least_volatility: float = 0.0
    """A bound on a volatility that depends on the price."""
    positive: bool = False
    """Its prices stay above zero, apart from their `drops`."""
    may_vanish: bool = False
    """There is a chance worth counting that a cash dividend takes a price to zero."""
    continuous: bool = False
    """Its paths have no jumps, apart from their `drops`."""
    jump_rate: float = 0.0
    """The mean number of jumps in a year, over all the assets."""
    jump_size: float = 0.0
    """How far one large jump moves a price, as a share of it."""
    exposures: Doubles | None = None
    """Roughly how far each asset's price moves with its own Brownian motion. Those come first."""

    parameters: frozenset[str] = frozenset()
    """For Greeks: those of "spot", "growth" and "volatility" that `moved` can change; and "time",
    if its paths on given noise are continuous in the grid's first time."""
    volatilities: Doubles | None = None
    """For Greeks: each asset's implied one, if apart from jumps its `log_moves` are normal."""
    markov: Markov | None = None
    """For early exercise."""

    law: Law = field(default_factory=Law)
    """For reference prices."""
    black_scholes: Lognormal | None = None
    """The one asset, if it follows geometric Brownian motion with constant coefficients."""

    @property
    def best_scheme(self) -> Scheme:
        return next((scheme for scheme in self.schemes if scheme.exact), self.schemes[0])
