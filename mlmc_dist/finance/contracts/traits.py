"""What a contract declares of itself. Each default either refuses, or is slow and safe."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.contracts.struck import Struck
from mlmc_dist.finance.greeks.recipes import Recipe, likelihood, pathwise
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.noise.rotation import Rotation


@dataclass(frozen=True)
class ContractTraits:
    """Under one market and one treatment."""

    scale: float | None = None
    """The size of a payoff that no sample has shown yet."""
    jump: float | None = None
    """The height of a jump in the payoff that its samples may hide; None for the whole payoff."""
    jump_distance: float = math.inf
    """At most how many deviations out that jump lies."""
    smoothed: bool = False
    """Its samples are expectations, in which that jump is a steep slope."""
    worthless: bool = False
    unbounded: bool = True
    """It grows with a price, so that the price's tail matters."""
    tail_asset: int | None = None
    """The one asset whose price that is, if the others can only lower the payoff."""
    exact: bool = False
    """It has no bias on paths that are exact at its dates."""
    weak_order: float = 0.5
    exact_weak_order: float | None = None
    """On paths that are exact at the grid's times, if that is higher."""
    smooth_in_time: bool = False
    """It treats all times alike, apart from its `observations` and `knots`, which grids hold."""
    longest_step: float = math.inf
    """Longer steps give corrections that hide the bias."""
    variance_share: float | None = None
    """Its β as a share of a call's: 1 for a kink in the payoff, ½ for a jump, and ¾ for a jump
    that is smoothed over one step. The levels lower it for a scheme that smoothing cannot help."""
    most_variance_order: float = math.inf
    conditioned: bool = False
    """It takes the last step's expectation in closed form, unless the treatment is `plain`."""
    integrable: bool = False
    """Under a conditional scheme it would take its expectation given the variance. It does so
    where the market's traits say `integrated`."""
    rotation: Rotation | None = None
    """The noise that moves it most, for Sobol points."""
    control: Callable[[Simulation], Doubles] | None = None
    """A control variate for Sobol points: by path, an amount on the last date of payment that
    cancels most of the payoff's noise, and whose mean is 0 on exact paths."""

    greeks: Callable[[Market], Recipe] | None = None
    """Their estimators: `pathwise` for a continuous payoff, and `likelihood` for one that jumps."""
    same_as_vanilla: bool = False
    """It has the price of its `vanilla`, whose Greeks then serve."""
    struck: Struck | None = None
    """For books: what it pays, if that is a simple function of one price."""
    exercised_as_vanilla: bool = False
    """For early exercise: it then pays what its `vanilla` does."""
    formula: Callable[[Market], float] | None = None
    """For reference prices: the price, in money at maturity. NaN where it is not known."""


def kinked(scale: float | None, *, unbounded: bool, rotation: Rotation | None) -> ContractTraits:
    """For a payoff that is continuous in the prices on its dates, such as a call's."""
    return ContractTraits(
        scale,
        jump=0.0,
        smoothed=True,
        unbounded=unbounded,
        exact=True,
        weak_order=1.0,
        smooth_in_time=True,
        variance_share=1.0,
        rotation=rotation,
        greeks=pathwise,
    )


def jumping(scale: float | None, *, unbounded: bool, rotation: Rotation | None) -> ContractTraits:
    """For a payoff that jumps with the prices on its dates, such as a digital's."""
    traits = kinked(scale, unbounded=unbounded, rotation=rotation)
    return replace(traits, jump=None, smoothed=False, variance_share=0.5, greeks=likelihood)
