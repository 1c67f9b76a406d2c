"""The `statistics` table of a job, and the lane that it adds."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator

from mlmc_dist.core.binning import Binning
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.problem import LevelSampler, Numerics
from mlmc_dist.core.quantity import Focusing, HasQuantity
from mlmc_dist.core.readers import Reader, flag, fraction, is_list, listed, nearest, number, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.level_choice import MayOverflow
from mlmc_dist.estimators.statistics.estimator import Statistical
from mlmc_dist.estimators.statistics.influence import INFLUENCES
from mlmc_dist.estimators.statistics.stages import Stages, Statistic
from mlmc_dist.job.methods.base import Method, one_price
from mlmc_dist.job.methods.mlmc import MLMC
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.results.statistics import statistic_variables
from mlmc_dist.results.variables import DONE, Variables, lines, outcome

_MOST = 32  # of each kind
_FURTHEST = 1e-9  # the chance of the furthest tail
_ANY_RMSE = 1e50
_ACCURACIES = ("rmse", "relative_rmse", "output_rmse", "half_width", "confidence")
_SIZES = ("rmse", "relative_rmse", "half_width", "budget", "samples")
_OF_LEVELS = ("scheme", "refinement", "coarsest_level", "max_level")
_SHARING = ("auto", "mlmc", "mlqmc")
_OF_DESIGN = (
    *("budget", "levels", "weighted", "algorithm", "richardson", "alpha", "beta", "gamma"),
    *("steps", "treatment", "greeks"),
)
_NO_PRICE = ("sweep", "convergence")
_HALVED = "The mean and the statistics have half of method.max_cost each."
_EXERCISED = (
    "which has early exercise. Its payoff depends on its holder's choices, so it has no "
    "statistics. Remove the table [statistics]."
)

_read_rmse = number(1e-50, above=0)


def _read_chance(value: Any) -> float:
    if number()(value) in (0, 1):
        raise ValueError("but must lie between 0 and 1, since no sample shows an extreme")
    if not _FURTHEST <= (chance := fraction(1, 0)(value)) <= 1 - _FURTHEST:
        raise ValueError(f"but must leave at least {_FURTHEST:g} on either side")
    return chance


def _several(item: Reader[float]) -> PlainValidator:
    def read(value: Any) -> tuple[float, ...] | None:
        values = value if is_list(value) else [value]
        return tuple(dict.fromkeys(listed(item, _MOST)(values))) if len(values) else None

    return PlainValidator(read)


def _read_targets(value: Any) -> float | dict[str, float]:
    if not isinstance(value, Mapping):
        return _read_rmse(value)
    targets = {}
    for key, one in tidy(value, "statistics.rmse").items():
        found = f"statistics.rmse.{key} is {show(one)}"
        if (name := key.removesuffix("s")) not in INFLUENCES:
            raise JobError(f"{found}, but there is no such statistic. {nearest(key, INFLUENCES)}")
        try:
            targets[name] = _read_rmse(one)
        except ValueError as error:
            raise JobError(f"{found}, {error}. Give the error to reach, such as 0.01.") from None
    return dict(sorted(targets.items()))


class Statistics(Settings):
    """Statistics of the quantity whose mean is the price or the value, and its CDF.

    Example:
        >>> statistics = md.Statistics(variance=True, quantiles=[0.95], rmse=0.1)
    """

    section: ClassVar[str] = "statistics"
    adjustable: ClassVar[tuple[str, ...]] = ("rmse", *(f"rmse.{name}" for name in INFLUENCES))

    variance: Annotated[bool, PlainValidator(flag)] = Field(
        default=False, description="true for the variance"
    )
    exceedances: Annotated[tuple[float, ...] | None, _several(number())] = Field(
        default=None, description="thresholds t for P(X > t), such as [1.5]"
    )
    quantiles: Annotated[tuple[float, ...] | None, _several(_read_chance)] = Field(
        default=None, description="the probabilities of quantiles, such as [0.95]"
    )
    shortfalls: Annotated[tuple[float, ...] | None, _several(_read_chance)] = Field(
        default=None,
        description="probabilities p for the mean above that quantile, such as [0.975]",
    )
    rmse: Annotated[float | dict[str, float], PlainValidator(_read_targets)] = Field(
        description="the error to reach, such as 0.01, or by name, such as {quantile = 0.01}"
    )
    smoothing: Annotated[bool, PlainValidator(flag)] | None = Field(
        default=None,
        description="false to count outcomes beyond a threshold sharply, which costs more",
    )

    def check(self) -> None:
        if not self.asked():
            raise JobError(
                "statistics asks for nothing. Give variance = true, or a list of exceedances, "
                "quantiles or shortfalls."
            )

    def asked(self) -> tuple[Statistic, ...]:
        places = {
            "variance": (math.nan,) * self.variance,
            "exceedance": self.exceedances,
            "quantile": self.quantiles,
            "shortfall": self.shortfalls,
        }
        return tuple(
            Statistic(name, at, self._target(name)) for name in places for at in places[name] or ()
        )

    def study(self, problem: Problem, method: Method) -> Study:
        """Expensive samples serve the mean too. Cheap ones leave it to the method's own lane, which
        may smooth the payoff and use Sobol points."""
        self._check_with(problem, method)
        keys = method.table()
        if not _is_sized(method):
            return self._alone(problem, keys, serves_mean=False)
        is_plain = method.kind in _SHARING and not any(map(keys.get, _OF_DESIGN))
        if problem.model.is_expensive and is_plain:
            return self._alone(problem, keys, serves_mean=True)
        halved = {"max_cost": method.max_cost and method.max_cost / 2}
        own = self._alone(problem, keys | halved, serves_mean=False)
        return _beside(method.model_copy(update=halved).study(problem), own)

    def _target(self, name: str) -> float:
        if not isinstance(self.rmse, dict):
            return self.rmse
        if name not in self.rmse:
            raise self.refusal("rmse", f"which has none for the {name}. Add {name} = 0.01, say.")
        return self.rmse[name]

    def _check_with(self, problem: Problem, method: Method) -> None:
        if method.kind in _NO_PRICE:
            raise method.refusal(
                "kind", "which compares levels, and has no statistics. Remove one of the two."
            )
        if trade := problem.early_exercise:
            raise trade[1].refusal("kind", _EXERCISED)
        for position in book.exercisable if (book := problem.priced_book) else ():
            raise position.trade.refusal(
                f'contract.kind is "{position.contract.kind}", {_EXERCISED}'
            )
        own_kind = ["kind"] * (method.kind not in ("auto", "mlmc"))
        for key in () if _is_sized(method) else (*own_kind, "output_rmse", *_OF_DESIGN):
            if getattr(method, key, None):
                remedy = "Give method.rmse too."
                raise method.refusal(key, f"which concerns the mean, not its statistics. {remedy}")

    def _alone(self, problem: Problem, keys: Mapping[str, Any], *, serves_mean: bool) -> Study:
        sampler, mean = _parts(problem, keys, serves_mean)
        hierarchy, focuses = mean.rule.hierarchy, isinstance(sampler, Focusing)
        stages = Stages(self.asked(), hierarchy, focuses, smooths=self.smoothing is not False)
        estimator = Statistical(mean, stages, serves_mean, "coarsest_level" not in keys)
        binning = Binning(sampler, self.exceedances or (), focuses)
        sampled = binning if hierarchy.first_is_stable else MayOverflow(binning)
        lane = problem.lane("statistics", estimator, sampled)
        priced = one_price(problem, sampler, estimator)

        def report(state: RunState) -> Variables:
            ledger = state.ledger(lane.name)
            found = priced.report(RunState({priced.lanes[0].name: ledger}))
            return _uncompared(found) | statistic_variables(estimator.findings(ledger))

        return Study([lane], report)


def read_statistics(value: Any) -> Statistics:
    if isinstance(value, Statistics):
        return value
    if not isinstance(value, Mapping):
        remedy = "Start it with [statistics]."
        raise JobError(f"statistics is {show(value)}, but must be a table. {remedy}")
    return Statistics(**tidy(value, "statistics"))


def _is_sized(method: Method) -> bool:
    """Whether the method says how well the mean is to be known."""
    return any(getattr(method, key, None) is not None for key in _SIZES)


def _parts(
    problem: Problem, keys: Mapping[str, Any], serves_mean: bool
) -> tuple[LevelSampler, Adaptive]:
    """The sampler of the quantity, and an estimator of its mean."""
    names = [*_OF_LEVELS, "max_cost", *(_ACCURACIES if serves_mean else ())]
    names += ["pilot"] * (keys["kind"] in ("auto", "mlmc"))
    chosen = {name: keys[name] for name in names if name in keys}
    method = MLMC(**(chosen if serves_mean else chosen | {"rmse": _ANY_RMSE}))
    scheme = method.scheme
    market = problem.trade[0] if problem.trade else problem.book and problem.book.market
    if market and (best := market.traits.best_scheme).exact:
        scheme = scheme or best.name
    priced = problem.sampler(Numerics(method.refinement, scheme))
    if not isinstance(priced, HasQuantity):
        raise JobError(
            "statistics is given, but this job has no one quantity whose distribution could be "
            "sampled. Remove the table [statistics]."
        )
    rule = Robust((sampler := priced.quantity()).hierarchy())
    levels = method.level_range(rule.hierarchy, rule.first_corrections())
    return sampler, method.adaptive(problem, sampler, rule, levels)


def _uncompared(mean: Variables) -> Variables:
    """The cost bought more than the mean, so that of standard Monte Carlo shows no saving."""
    return mean | {"standard_mc_cost": mean["standard_mc_cost"]._replace(values=math.nan)}


def _beside(price: Study, statistics: Study) -> Study:
    """The mean from the one, the statistics from the other, and the worse of their outcomes."""

    def report(state: RunState) -> Variables:
        both = price.report(state), statistics.report(state)
        statuses, costs, texts = (
            [one[name].values for one in both] for name in ("status", "cost", "warnings")
        )
        status = max(statuses, key=lambda one: DONE.index(one) if one in DONE else len(DONE))
        warnings = [line for text in texts for line in lines(text)]
        warnings += [_HALVED] * (status == "max_cost")
        own = {k: x for k, x in both[1].items() if x.dims in (("statistic",), ("x",))}
        whole = outcome(both[0]["view"].values, status, sum(costs), warnings)
        return _uncompared(both[0]) | own | whole

    return replace(price, lanes=[*price.lanes, *statistics.lanes], report=report)
