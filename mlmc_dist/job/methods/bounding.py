"""The keys for early exercise, and the lanes that they call for."""

from dataclasses import replace
from typing import Annotated, NamedTuple

from pydantic import Field, PlainValidator

from mlmc_dist.core.problem import Greek
from mlmc_dist.core.readers import choice, count
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.adaptive import Adaptive, Judge
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.exercise.bounds_sampler import Nesting
from mlmc_dist.finance.exercise.jain.date_levels import DateLevels
from mlmc_dist.finance.exercise.jain.longstaff_schwartz import PolicyFit
from mlmc_dist.finance.exercise.jain.rogers import WeightFit
from mlmc_dist.finance.exercise.ladder import Ladder
from mlmc_dist.finance.exercise.sensitivities import early_greeks
from mlmc_dist.finance.exercise.stopping import Stopping
from mlmc_dist.finance.market import Market
from mlmc_dist.job.exercise.lanes import FITTED, BoundLane, Fit, FittedOnce, Refined
from mlmc_dist.job.exercise.refining import Refining, Sampling
from mlmc_dist.job.exercise.report import BoundsReport, output_of
from mlmc_dist.job.methods.base import ToAccuracy
from mlmc_dist.job.study import Problem, Study

_OWN_KEYS = ("bound", "policy", "martingale", "fit_samples", "inner_samples")
_UNUSED_KEYS = (
    *("treatment", "coarsest_level", "max_level", "output_rmse"),
    *("algorithm", "richardson", "alpha", "beta", "gamma"),
)
_LEVELLED = ("longstaff-schwartz", "rogers")


class _Recipe(NamedTuple):
    fit: Fit
    hierarchy: Hierarchy
    levels: tuple[int, ...]


class Bounding(ToAccuracy):
    """A method that can also price early exercise, between a lower and an upper bound."""

    bound: Annotated[str, PlainValidator(choice("lower", "upper", "both"))] | None = Field(
        default=None,
        description='the bounds of early exercise: "lower", "upper" or "both" (the default)',
    )
    policy: Annotated[str, PlainValidator(choice(FITTED, "longstaff-schwartz"))] | None = Field(
        default=None,
        description='the lower bound\'s method: "fitted" (the default) or "longstaff-schwartz"',
    )
    martingale: Annotated[str, PlainValidator(choice(FITTED, "rogers"))] | None = Field(
        default=None, description='the upper bound\'s method: "fitted" (the default) or "rogers"'
    )
    steps: Annotated[int, PlainValidator(count(1, 2**30))] | None = Field(
        default=None,
        description="the time steps in a path, such as 256; by default the accuracy decides",
    )
    fit_samples: Annotated[int, PlainValidator(count(16, 2**26))] | None = Field(
        default=None, description="the samples at each date of a fit, such as 50000"
    )
    inner_samples: Annotated[int, PlainValidator(count(2, 2**16))] | None = Field(
        default=None, description="the inner samples at each step of a path, such as 64"
    )

    def check_unbounded(self, *others: str) -> None:
        """For a contract without early exercise, refuse the keys that only that would use."""
        for key in (*_OWN_KEYS, *others):
            if getattr(self, key) is not None:
                raise self.refusal(key, "but the contract has no early exercise. Remove it.")

    def bounds(
        self, problem: Problem, trade: tuple[Market, Contract], samples: int | None = None
    ) -> Study:
        """With `samples`, each lane takes that many instead of aiming at an accuracy."""
        stopping = Stopping.of(*trade, self.steps)
        names = {
            side: getattr(self, key) or FITTED
            for side, key in (("lower", "policy"), ("upper", "martingale"))
            if self.bound in (None, "both", side)
        }
        self._check_keys(stopping, names)
        greeks, target = self._greeks(stopping), None if samples else self.target()
        ladder = Ladder(
            trade, problem.seed, greeks, self.steps, self.fit_samples, self.inner_samples
        )
        # Jain's methods leave a gap that no finer fit of the other bound would close.
        refined_to = target if set(names.values()) == {FITTED} else None
        outputs = tuple(output_of(FITTED, side) for side in names if names[side] == FITTED)
        refining = Refining(ladder, self._sampling(samples), outputs, refined_to, self.pilot)
        recipes = {x: self._recipe(x, stopping, refining) for x in dict.fromkeys(names.values())}
        fitting = sum(recipe.fit.cost() for recipe in recipes.values())
        if self.max_cost is None:
            self.check_cost("fit_samples", fitting)
        budget = self.max_cost and (self.max_cost - fitting) / len(recipes)
        lanes: dict[str, BoundLane] = {}
        for name, (fit, hierarchy, levels) in recipes.items():
            self._check_budget(Fixed(Robust(hierarchy), levels, self.pilot), samples, budget)
            if name == FITTED:
                limit = budget and budget + fit.cost()
                lanes[name] = Refined(problem, replace(refining, max_cost=limit))
            else:
                estimator = self._sampling(samples, levels)(hierarchy, budget, 1.0)
                lanes[name] = FittedOnce(problem, name, stopping, fit, estimator)
        report = BoundsReport(names, lanes, target, greeks, self.max_cost)
        return Study([one.lane() for one in lanes.values()], report)

    def levels_of_dates(self, date_levels: DateLevels) -> tuple[int, ...]:
        """The levels of dates for Jain's methods."""
        return (date_levels.last,)

    def _recipe(self, name: str, stopping: Stopping, refining: Refining) -> _Recipe:
        if name == FITTED:
            first = refining.ladder.fit(refining.first())
            return _Recipe(first, first.nesting.hierarchy(), (0,))
        date_levels, seed = DateLevels(stopping, self.refinement), refining.ladder.seed
        levels = self.levels_of_dates(date_levels)
        if name == "rogers":
            return _Recipe(
                WeightFit(date_levels, seed, self.fit_samples), date_levels.hierarchy(), levels
            )
        fit = PolicyFit(date_levels, levels, seed, self.fit_samples)
        return _Recipe(fit, date_levels.hierarchy(), levels)

    def _greeks(self, stopping: Stopping) -> tuple[Greek, ...]:
        certain = Nesting(stopping).hierarchy().scale == 0  # the European control is all there is
        named = early_greeks(self.greeks or (), stopping)
        return tuple(greek._replace(certain=certain) for greek in named)

    def _sampling(self, samples: int | None, levels: tuple[int, ...] = (0,)) -> Sampling:
        def estimator(hierarchy: Hierarchy, budget: float | None, share: float) -> Judge:
            if samples:
                return Fixed(Robust(hierarchy), levels, samples)
            target = self.target().loosened(share)
            return Adaptive(Robust(hierarchy), target, self.pilot, levels, levels[-1], budget)

        return estimator

    def _check_budget(self, pilot: Fixed, samples: int | None, budget: float | None) -> None:
        if budget is None:
            first = replace(pilot, samples=samples or self.pilot)
            self.check_cost("samples" if samples else "pilot", first.forecast({}))
        elif budget < replace(pilot, samples=samples or 2).forecast({}):
            remedy = "Raise it, or lower method.fit_samples."
            raise self.refusal(
                "max_cost", f"which does not cover the fit and the first samples. {remedy}"
            )

    def _check_keys(self, stopping: Stopping, names: dict[str, str]) -> None:
        fields = type(self).model_fields
        for key in _UNUSED_KEYS:
            if key in fields and getattr(self, key) != fields[key].default:
                remedy = "Remove it; method.steps sets the finest grid."
                raise self.refusal(key, f"but early exercise has no use for it. {remedy}")
        if getattr(self, "levels", None) and not set(names.values()) & set(_LEVELLED):
            raise self.refusal("levels", f'but the "{FITTED}" bounds have one level. Remove it.')
        if self.scheme not in (None, scheme := stopping.chain.scheme.name):
            remedy = f'Give "{scheme}", or leave it out.'
            raise self.refusal("scheme", f"which early exercise does not have. {remedy}")
        if self.greeks and FITTED not in names.values():
            remedy = f'Remove it, or leave method.policy at "{FITTED}".'
            raise self.refusal("greeks", f"but only a fitted value function gives them. {remedy}")
        for side, key in (("lower", "policy"), ("upper", "martingale")):
            if names.get(side) in _LEVELLED and not stopping.is_black_scholes:
                remedy = f'It takes no curves or cash dividends. Use "{FITTED}", the default.'
                raise self.refusal(key, f"which serves one asset of the gbm model only. {remedy}")
