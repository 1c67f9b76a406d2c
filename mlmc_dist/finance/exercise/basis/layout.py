"""Which functions the continuation value is a sum of."""

from typing import NamedTuple

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.exercise.basis.features import Features, describe
from mlmc_dist.finance.exercise.basis.splines import Basis, Functions
from mlmc_dist.finance.exercise.basis.surface import Surface
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.noise.arithmetic import exponential


class Layout(NamedTuple):
    """Splines in the underlying's price, times its features or splines in its variance."""

    cells: int
    features: Features
    variance_cells: int = 0
    """If there are any, their splines take the place of the features."""

    @property
    def shape(self) -> tuple[int, int]:
        """Of one date's coefficients."""
        across = self.variance_cells + 2 if self.variance_cells else self.features.size
        return self.cells + 2, across

    @property
    def effort(self) -> int:
        """How many functions multiply each of the price's splines at one state."""
        return 3 if self.variance_cells else self.features.size

    def basis(
        self,
        tile: LoopTile,
        stopping: Stopping,
        knots: Doubles,
        state: Doubles,
        date: Counter,
        offset: int = 0,
    ) -> tuple[Doubles, Functions]:
        """Record the underlying's price, and the basis."""
        if not self.variance_cells:
            price, features = describe(tile, stopping, self.features, state, date, offset)
            return price, Basis.at(tile, knots, price, features)
        price, limits = exponential(tile, state[0]), stopping.chain.spline_range
        in_price = Basis.at(tile, knots, price, tile.constant(1.0, 1))
        return price, Surface.at(tile, in_price, state[1], limits, self.variance_cells)
