"""From the state of an early-exercise job to its dataset."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.lanes import Fitting, Lane
from mlmc_dist.core.ledger import RunState, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.sampler import Hierarchy, Sampler
from mlmc_dist.estimators.bracket import UNKNOWN, Bracket, as_price
from mlmc_dist.estimators.estimate import Estimate, Total
from mlmc_dist.estimators.target import Target
from mlmc_dist.finance.exercise.boundary import BOUNDARY
from mlmc_dist.finance.exercise.stopping import COARSENING, HALVING, UPPER, Stopping, check_of
from mlmc_dist.finance.reference import reference_price
from mlmc_dist.job.greeks import split_greeks
from mlmc_dist.job.methods.base import Judge
from mlmc_dist.results.bounds import boundary_variables, bounds_variables, upper_level_variables
from mlmc_dist.results.price import greek_variables
from mlmc_dist.results.variables import DONE, Described, Variables, context

FITTED = "fitted"
"""The default policy and martingale. One lane samples both."""

_OWN_OUTPUTS = (UPPER, HALVING, COARSENING)
_GAP_SLOPE = 2  # the policy's loss moves with the spot at most this much faster than a payoff


class Fit(Fitting, Protocol):
    def sampler(self, fitted: Arrays) -> Sampler: ...

    def cost(self) -> float:
        """In time steps."""


class Source(NamedTuple):
    """Where a bound comes from. Its lane and its fit have the same name."""

    lane: Lane
    fit: Fit
    estimator: Judge
    output: str

    def judge(self, state: RunState, output: str | None = None) -> Estimate:
        return self.estimator.judge(as_price(state.ledger(self.lane.name), output or self.output))


@dataclass(frozen=True)
class BoundsReport:
    stopping: Stopping
    sources: Mapping[str, Source]
    """Of "lower", of "upper", or of both in that order."""
    target: Target | None
    greeks: tuple[Greek, ...] = ()

    def __call__(self, state: RunState) -> Variables:
        judged = {side: source.judge(state) for side, source in self.sources.items()}
        outputs = self._best().judge(state).outputs
        dates_bias, scheme_bias = self._dates_bias(outputs), self._scheme_bias(outputs)
        bracket = Bracket(*(self._bound(state, side) for side in Bracket._fields))
        bracket = bracket.widened(scheme_bias, scheme_bias + dates_bias)
        bracket = bracket.at_least(self.stopping.payoff_now())
        estimate = self._estimate(state, list(judged.values()), bracket)
        shown = Bracket(
            *(x if side in judged else UNKNOWN for side, x in bracket._asdict().items())
        )
        data = bounds_variables(estimate, shown, dates_bias, scheme_bias, self._context())
        data |= greek_variables(self._greeks(state))
        if len(self._lanes()) > 1:
            data |= upper_level_variables(judged["upper"].levels)
        for name in self._lanes():
            if (boundary := state.fits.get(name, {}).get(BOUNDARY)) is not None:
                dates = self.stopping.dates() > 0
                return data | boundary_variables(self.stopping.times[dates], boundary[dates])
        return data

    def _lanes(self) -> dict[str, Source]:
        return {source.lane.name: source for source in self.sources.values()}

    def _best(self) -> Source:
        """The source that is nearest the price: a fitted one, or else a policy."""
        return min(self.sources.values(), key=lambda source: source.lane.stream != FITTED)

    def _bound(self, state: RunState, side: str) -> Total:
        """A fitted lane has both bounds, even if the job asked for one."""
        if side in self.sources:
            estimate = self.sources[side].judge(state)
        elif self._best().lane.stream == FITTED:
            estimate = self._best().judge(state, PRICE if side == "lower" else UPPER)
        else:
            return UNKNOWN
        return Total(estimate.price, estimate.std_error)

    def _greeks(self, state: RunState) -> dict[str, Total]:
        """The fitted policy's, with errors widened for its loss, its dates and its steps."""
        if not self.greeks:
            return {}
        best = self._best()
        estimate, ledger = best.judge(state, PRICE), state.ledger(best.lane.name)
        gap = abs(best.judge(state, UPPER).price - estimate.price)
        sizes = Hierarchy(lambda term: 1.0, scale=self.stopping.scale())
        found = split_greeks(estimate, ledger, sizes, self.greeks)[1]
        for greek in self.greeks:
            # A boundary that is off by δ loses about δ² of the premium, and a derivative at fixed
            # stopping times errs by δ of it.
            premium = min(self.stopping.scale(), self.stopping.carry())
            loss = _GAP_SLOPE * gap if greek.kind == "delta" else math.sqrt(gap * premium)
            (value, std_error), loss = found[greek.name], loss * greek.unit
            dates = self._dates_bias(estimate.outputs, greek.name)
            steps = self._scheme_bias(estimate.outputs, greek.name)
            found[greek.name] = Total(value, math.hypot(std_error, loss, dates, steps))
        return found

    def _dates_bias(self, outputs: Mapping[str, Total], of: str = PRICE) -> float:
        """It errs on the high side: the policy for all dates loses more than the best would on
        half of them. One standard error is added for its own noise."""
        if not self.stopping.is_american:
            return 0.0
        loss, noise = outputs.get(check_of(of, HALVING), UNKNOWN)
        return self.stopping.halvings() * (abs(loss) + (noise if noise > 0 else 0.0))

    def _scheme_bias(self, outputs: Mapping[str, Total], of: str = PRICE) -> float:
        """At weak order 1 it is the move from doubling the step. Long steps fall short of that
        order, so twice the move is allowed. One within two standard errors of 0 is noise."""
        move, noise = outputs.get(check_of(of, COARSENING), Total(0.0, 0.0))
        return 2 * math.sqrt(max(0.0, move**2 - (2 * noise) ** 2))

    def _estimate(self, state: RunState, judged: list[Estimate], bracket: Bracket) -> Estimate:
        lanes, first = self._lanes(), judged[0]
        near = [side == "upper" for side, x in self.sources.items() if x.lane is self._best().lane]
        share = sum(near) / len(near)
        price, std_error = bracket.point(share, same_paths=len(lanes) == 1)
        fitting = (one.fit.cost() for name, one in lanes.items() if state.ledger(name))
        own = {*_OWN_OUTPUTS, *(greek.name for greek in self.greeks)}
        own |= {check_of(one.name, check) for one in self.greeks for check in (HALVING, COARSENING)}
        estimate = replace(
            first,
            status=max((one.status for one in judged), key=lambda status: status not in DONE),
            cost=sum(fitting) + sum(spent(state.ledger(name)) for name in lanes),
            price=price,
            std_error=std_error,
            bias=bracket.bias(share),
            standard_cost=math.nan,
            is_sampled=not first.levels or any(level.allowance for level in first.levels),
            outputs={name: x for name, x in first.outputs.items() if name not in own},
            warnings=tuple(warning for one in judged for warning in one.warnings),
        )
        return replace(estimate, warnings=(*estimate.warnings, *self._cautions(estimate)))

    def _cautions(self, estimate: Estimate) -> list[str]:
        if math.isnan(estimate.bias) and not math.isnan(estimate.price):
            return [
                'One bound cannot show how far the price is from it. Give method.bound = "both".'
            ]
        target = self.target.of(estimate.price) if self.target else math.inf
        if not (estimate.rmse > target and estimate.bias > 0):
            return []
        remedy = "To narrow it, raise method.inner_samples and method.fit_samples"
        on_a_grid = self.stopping.is_american or not self.stopping.is_exact
        remedy += f", or method.steps from {self.stopping.steps}." if on_a_grid else "."
        if any(source.lane.stream != FITTED for source in self.sources.values()):
            remedy = "The default policy and martingale narrow it."
        return [
            "method.rmse governs the sampling error of each bound, and not the gap between them, "
            f"which leaves the price an rmse of {estimate.rmse:.2g}. {remedy}"
        ]

    def _context(self) -> Variables:
        stopping, keys = self.stopping, {"lower": "policy", "upper": "martingale"}
        choices = {keys[side]: source.lane.stream for side, source in self.sources.items()}
        reference = reference_price(stopping.market.model, stopping.contract)
        return {
            **context({"scheme": stopping.chain.scheme.name, **choices}, reference),
            "steps": Described("time steps on the finest grid", stopping.steps),
        }
