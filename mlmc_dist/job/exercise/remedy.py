"""What a user can do where the fitted bounds stay too far apart."""

from typing import NamedTuple

from mlmc_dist.core.terms import Term
from mlmc_dist.finance.exercise.ladder import LEGACY, Ladder
from mlmc_dist.finance.exercise.stopping import MOST_GIVEN_STEPS


class Reached(NamedTuple):
    """The fit on which a run has ended."""

    ladder: Ladder
    term: Term
    finer_cost: float
    """Of the run up to the pilot of a fit that should narrow the gap; 0 if there is none."""

    def remedy(self, of_grid: float, of_fit: float) -> str:
        """For the larger of the gap's two parts."""
        if self.term == LEGACY:
            return "A store of release 0.1.0 keeps its fit. In a new store the run refines it."
        if self.finer_cost:
            return (
                "A finer fit would narrow it, but is slow. To allow it, set method.max_cost to "
                f"{2 * self.finer_cost:.1g} or more."
            )
        return self._for_grid() if of_grid > of_fit else self._for_fit()

    def _for_grid(self) -> str:
        steps, cause = self.ladder.fit(self.term).stopping.steps, "Most of it is the grid's"
        if self.ladder.steps:
            return f"{cause}. Raise method.steps from {steps}, or leave it to the accuracy."
        if 2 * steps <= MOST_GIVEN_STEPS:
            return f"{cause}. Give method.steps above {steps}, or accept that rmse."
        return f"{cause}, and no grid is finer than its {steps:,} steps. Accept that rmse."

    def _for_fit(self) -> str:
        fit, cause = self.ladder.fit(self.term), "Most of it is the fit's"
        sizes = {"fit_samples": fit.states(), "inner_samples": fit.nesting.points()}
        raised = " and ".join(f"method.{key} from {size}" for key, size in sizes.items())
        if self.ladder.fit_samples or self.ladder.inner_samples:
            return f"{cause}. Raise {raised}, or leave them to the accuracy."
        return f"{cause}, which the run can refine no further. Accept that rmse, or raise {raised}."
