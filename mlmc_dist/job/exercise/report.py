"""From the state of an early-exercise job to its dataset."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.bracket import UNKNOWN, Bracket
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import CONVERGED, WIDE_GAP, Estimate, Total
from mlmc_dist.finance.exercise.boundary import BOUNDARY
from mlmc_dist.finance.exercise.stopping import COARSENING, HALVING, UPPER, check_of
from mlmc_dist.finance.reference import exact_price
from mlmc_dist.job.exercise.gap import LARGEST_BIAS_SHARE, GridBias
from mlmc_dist.job.exercise.lanes import FITTED, BoundLane, Source
from mlmc_dist.job.exercise.remedy import Reached
from mlmc_dist.job.greeks import split_greeks
from mlmc_dist.results.bounds import boundary_variables, bounds_variables, upper_level_variables
from mlmc_dist.results.price import greek_variables
from mlmc_dist.results.variables import DONE, Described, Variables, context

_OWN_OUTPUTS = (UPPER, HALVING, COARSENING)
_USE_THE_DEFAULTS = "The default policy and martingale narrow it: leave those two keys out."
_GAP_SLOPE = 2  # the policy's loss moves with the spot at most this much faster than a payoff


def output_of(method: str, side: str) -> str:
    return UPPER if (method, side) == (FITTED, "upper") else PRICE


@dataclass(frozen=True)
class BoundsReport:
    methods: Mapping[str, str]
    """Of "lower", of "upper", or of both in that order."""
    lanes: Mapping[str, BoundLane]
    """By method."""
    target: Target | None
    greeks: tuple[Greek, ...] = ()
    max_cost: float | None = None

    def __call__(self, state: RunState) -> Variables:
        sources = {method: lane.read(state) for method, lane in self.lanes.items()}
        # The one that is nearest the price: a fitted one, or else a policy.
        best = sources.get(FITTED) or next(iter(sources.values()))
        judged = {side: sources[x].judge(output_of(x, side)) for side, x in self.methods.items()}
        grid = GridBias.of(best.stopping, best.judge().outputs)
        sampled = Bracket(*(_bound(judged, best, side) for side in Bracket._fields))
        bracket = grid.around(sampled, best.stopping.payoff_now())
        estimate = self._estimate(best, list(judged.values()), bracket)
        estimate = self._with_gap_judged(estimate, best, grid, sampled)
        estimate = replace(estimate, cost=sum(source.cost for source in sources.values()))
        shown = Bracket(
            *(x if side in judged else UNKNOWN for side, x in bracket._asdict().items())
        )
        data = bounds_variables(estimate, shown, grid.dates, grid.scheme, self._context(best))
        data |= greek_variables(self._greeks(best))
        if len(sources) > 1:
            data |= upper_level_variables(judged["upper"].levels)
        for source in sources.values():
            if (boundary := source.fitted.get(BOUNDARY)) is not None:
                dates = source.stopping.dates() > 0
                return data | boundary_variables(source.stopping.times[dates], boundary[dates])
        return data

    def _greeks(self, best: Source) -> dict[str, Total]:
        """The fitted policy's, with errors widened for its loss, its dates and its steps."""
        if not self.greeks:
            return {}
        estimate, stopping = best.judge(), best.stopping
        gap = abs(best.judge(UPPER).price - estimate.price)
        sizes = Hierarchy(lambda term: 1.0, scale=stopping.scale())
        found = split_greeks(estimate, best.ledger, sizes, self.greeks)[1]
        for greek in self.greeks:
            # A boundary that is off by δ loses about δ² of the premium, and a derivative at fixed
            # stopping times errs by δ of it.
            premium = min(stopping.scale(), stopping.carry())
            loss = _GAP_SLOPE * gap if greek.kind == "delta" else math.sqrt(gap * premium)
            (value, std_error), loss = found[greek.name], loss * greek.unit
            grid = GridBias.of(stopping, estimate.outputs, greek.name)
            error = math.hypot(std_error, loss, grid.dates, grid.evident_scheme)
            found[greek.name] = Total(value, error)
        return found

    def _estimate(self, best: Source, judged: list[Estimate], bracket: Bracket) -> Estimate:
        first, worst = judged[0], max(judged, key=lambda one: one.status not in DONE)
        near = [side == "upper" for side, method in self.methods.items() if method == best.method]
        share = sum(near) / len(near)
        price, std_error = bracket.point(share, same_paths=len(self.lanes) == 1)
        own = {*_OWN_OUTPUTS, *(greek.name for greek in self.greeks)}
        own |= {check_of(one.name, check) for one in self.greeks for check in (HALVING, COARSENING)}
        return replace(
            first,
            status=worst.status,
            price=price,
            std_error=std_error,
            bias=bracket.bias(share),
            standard_cost=math.nan,
            is_sampled=not first.levels or any(level.allowance for level in first.levels),
            outputs={name: x for name, x in first.outputs.items() if name not in own},
            warnings=worst.warnings,
        )

    def _with_gap_judged(
        self, estimate: Estimate, best: Source, grid: GridBias, sampled: Bracket
    ) -> Estimate:
        """So far the status is that of each bound's own samples."""
        if math.isnan(estimate.bias) and not math.isnan(estimate.price):
            note = 'One bound cannot show how far the price is from it. Give method.bound = "both".'
            return replace(estimate, warnings=(*estimate.warnings, note))
        target = self.target.of(estimate.price) if self.target else math.inf
        if estimate.status != CONVERGED or not (estimate.rmse > target and estimate.bias > 0):
            return estimate
        reached = best.reached if len(self.lanes) == 1 else None
        if reached and self._lacks_cost(estimate, reached, target):
            more = f" to {2 * reached.finer_cost:.1g} or more" if reached.finer_cost else ""
            return estimate.failing(
                "max_cost",
                "The run's cost ran out before the bounds were close enough for an rmse of "
                f"{target:.3g}. Raise method.max_cost{more}.",
            )
        remedy = reached.remedy(grid.width, sampled.width) if reached else _USE_THE_DEFAULTS
        return estimate.failing(
            WIDE_GAP,
            f"The sampling error of each bound met the target of {target:.3g}, but not the gap "
            f"between them, which leaves the price an rmse of {estimate.rmse:.3g}. {remedy}",
        )

    def _lacks_cost(self, estimate: Estimate, reached: Reached, target: float) -> bool:
        """Whether only `max_cost` kept it from a finer fit, or from the samples that would do."""
        would_do = reached.finer_cost > 0 or estimate.bias <= LARGEST_BIAS_SHARE * target
        return bool(self.max_cost) and would_do

    def _context(self, best: Source) -> Variables:
        stopping, keys = best.stopping, {"lower": "policy", "upper": "martingale"}
        choices = {keys[side]: method for side, method in self.methods.items()}
        reference = exact_price(stopping.market, stopping.contract)
        return {
            **context({"scheme": stopping.chain.scheme.name, **choices}, reference),
            "steps": Described("time steps on the finest grid", stopping.steps),
        }


def _bound(judged: Mapping[str, Estimate], best: Source, side: str) -> Total:
    """A fitted lane has both bounds, even if the job asked for one."""
    if side not in judged and best.method != FITTED:
        return UNKNOWN
    estimate = judged.get(side) or best.judge(output_of(FITTED, side))
    return Total(estimate.price, estimate.std_error)
