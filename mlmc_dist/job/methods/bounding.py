"""The keys for early exercise, and the lanes that they call for."""

from dataclasses import replace
from typing import Annotated, NamedTuple

from pydantic import Field, PlainValidator

from mlmc_dist.core.lanes import Fitted
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.readers import choice, count
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.bracket import Jointly
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.estimators.rules import Robust
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.exercise.bounds_sampler import Nesting
from mlmc_dist.finance.exercise.date_levels import DateLevels
from mlmc_dist.finance.exercise.longstaff_schwartz import PolicyFit
from mlmc_dist.finance.exercise.rogers import WeightFit
from mlmc_dist.finance.exercise.sensitivities import early_greeks
from mlmc_dist.finance.exercise.stopping import UPPER, Stopping
from mlmc_dist.finance.exercise.value_fit import ValueFit
from mlmc_dist.finance.market import Market
from mlmc_dist.job.bounds import FITTED, BoundsReport, Fit, Source
from mlmc_dist.job.methods.base import Judge, ToAccuracy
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
        default=None, description="the time steps in a path, such as 256"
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
        recipes = {name: self._recipe(name, stopping, problem.seed) for name in names.values()}
        fitting = sum(recipe.fit.cost() for recipe in recipes.values())
        if self.max_cost is None:
            self.check_cost("fit_samples", fitting)
        budget = self.max_cost and (self.max_cost - fitting) / len(recipes)
        sources: dict[str, Source] = {}
        for name, recipe in recipes.items():
            fit, estimator = recipe.fit, self._estimator(recipe, samples, budget)
            outputs = {s: UPPER if (s, name) == ("upper", FITTED) else PRICE for s in names}
            outputs = {side: output for side, output in outputs.items() if names[side] == name}
            sampler = Fitted(problem.prefix + name, fit, fit.sampler)
            lane = problem.lane(name, Jointly(estimator, tuple(outputs.values())), sampler)
            sources |= {s: Source(lane, fit, estimator, output) for s, output in outputs.items()}
        target = None if samples else self.target()
        report = BoundsReport(stopping, sources, target, self._greeks(stopping))
        return Study(list({one.lane.name: one.lane for one in sources.values()}.values()), report)

    def levels_of_dates(self, date_levels: DateLevels) -> tuple[int, ...]:
        """The levels of dates for Jain's methods."""
        return (date_levels.last,)

    def _recipe(self, name: str, stopping: Stopping, seed: int) -> _Recipe:
        if name == FITTED:
            nesting = Nesting(stopping, self.inner_samples, self._greeks(stopping))
            return _Recipe(ValueFit(nesting, seed, self.fit_samples), nesting.hierarchy(), (0,))
        date_levels = DateLevels(stopping, self.refinement)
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

    def _estimator(self, recipe: _Recipe, samples: int | None, budget: float | None) -> Judge:
        rule, levels = Robust(recipe.hierarchy), recipe.levels
        fixed = Fixed(rule, levels, samples or self.pilot)
        least = replace(fixed, samples=samples or 2).forecast({})
        if budget is not None and budget < least:
            remedy = "Raise it, or lower method.fit_samples."
            raise self.refusal(
                "max_cost", f"which does not cover the fit and the first samples. {remedy}"
            )
        if budget is None:
            self.check_cost("samples" if samples else "pilot", fixed.forecast({}))
        if samples:
            return fixed
        return Adaptive(rule, self.target(), self.pilot, levels, levels[-1], budget)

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
