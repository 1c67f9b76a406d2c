"""The coupling of fine and coarse paths: every level of a term, on one Brownian motion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from mlmc_dist.core.terms import Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Noise

Paid = TypeVar("Paid")


@dataclass(frozen=True)
class Coupling:
    """It holds no model, so any number of them can be simulated on its random numbers."""

    views: Sequence[Noise]
    """The noise on the finest grid, and any antithetic twin. A level's value is their mean."""
    grids: Sequence[TimeGrid]
    """Finest first. Levels that do not refine the time step have one between them."""

    @classmethod
    def of(
        cls, noise: Noise, term: Term, grid_of: Callable[[int], TimeGrid], *, antithetic: bool
    ) -> Self:
        coarser = [grid for grid in map(grid_of, term.levels[1:]) if grid.steps < noise.grid.steps]
        twin = [noise.antithetic(coarser[0])] if antithetic and coarser else []
        return cls([noise, *twin], [noise.grid, *coarser])

    def simulate(
        self, model: PathModel, scheme: Scheme, pay: Callable[[Noise, Sequence[Path]], Paid]
    ) -> list[list[Paid]]:
        """Record the paths, and what they pay, by grid and view.

        The views have the same coarse increments, and so share their coarse paths. Those are paid
        once for each view, since a contract may bridge them through the fine noise.
        """
        fine, *coarser = self.grids
        paid = [[pay(view, model.simulate(view, fine, scheme)) for view in self.views]]
        for grid in coarser:
            paths = model.simulate(self.views[0], grid, scheme)
            paid.append([pay(view, paths) for view in self.views])
        return paid
