"""Adaptive MLMC: add samples until the variance is small enough, and levels until the bias is."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, spent
from mlmc_dist.core.moments import PRICE, Component, Figure
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.aim import Aim
from mlmc_dist.estimators.aims import Aims
from mlmc_dist.estimators.estimate import CONVERGED, UNRESOLVED, Estimate, Total, summarise
from mlmc_dist.estimators.levels import tagged
from mlmc_dist.estimators.rationing import Ration
from mlmc_dist.estimators.rules import Rule
from mlmc_dist.estimators.scouting import first_stable_level, scouts
from mlmc_dist.estimators.tails import HEAVY_TAIL, suspicion, too_heavy
from mlmc_dist.estimators.target import LOST_IN_NOISE, Target

HOPELESS_COST = 1e13
"""Without a `max_cost`, a job that would cost more than this is refused."""


@dataclass(frozen=True)
class Adaptive:
    granule: ClassVar[int] = 2
    """The fewest samples of a level."""
    aim: ClassVar[type[Aim]] = Aim
    cost_name: ClassVar[str] = " steps"

    rule: Rule
    target: Target
    pilot: int
    first_levels: tuple[int, ...]
    """The levels to start with. Further ones follow the last, one by one."""
    max_level: int
    max_cost: float | None = None
    """A cost to spend in full if need be, and never to pass."""
    tag: str = ""
    known_biases: Mapping[Figure, float] = field(default_factory=dict)
    """Of each output on the finest level, if they were measured elsewhere."""
    scouted: bool = False
    """Whether the first levels move up to the first that samples show to be stable."""
    _last_read: list[Aims] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def check_tag(self) -> str:
        return f"{self.tag} check"

    @property
    def cost_unit(self) -> float:
        """What counts as one time step, in the limits that make every run end."""
        return 1.0

    def plan(self, ledger: Ledger) -> Plan:
        room = max(0.0, (self.max_cost or math.inf) - spent(ledger))
        ration = Ration(room, self.rule.hierarchy.cost, self.granule)
        if not (aims := self.aims(ledger)).steering:
            return self._start(ledger, ration)
        if self.is_hopeless(ledger):
            return {}
        wanted = self._wanted(aims.steering.values())
        if not wanted and aims.vector_sizes:
            wanted = self._wanted(aims.every())
        return ration.round(wanted, ledger)

    def forecast(self, ledger: Ledger) -> float:
        return min(self.aims(ledger).need, self.max_cost or math.inf)

    def judge(self, ledger: Ledger) -> Estimate:
        aims = self.aims(ledger)
        estimate = summarise(aims.entries, self.rule, spent(ledger), lambda x: aims.outcome(x)[:3])
        if estimate.status == UNRESOLVED:
            return estimate
        if math.isnan(estimate.price):
            return estimate.failing("max_cost", self._out_of_cost(aims, "its target"))
        others = {name: aims.outcome(name) for name in estimate.outputs}
        estimate = replace(
            estimate,
            levels=self.rule.cautious(estimate.levels),
            std_error=aims.outcome(PRICE).std_error,
            bias=aims.outcome(PRICE).bias,
            outputs={name: Total(x.value, x.std_error) for name, x in others.items()},
            output_biases={name: x.bias for name, x in others.items()},
        )
        if (missed := aims.first_missed()) is not None:
            return estimate.failing(*self._shortfall(aims, missed))
        if math.isnan(estimate.bias):
            warning = "One level cannot show its own bias, so std_error leaves that out."
            return replace(estimate, warnings=(warning,))
        price = aims.steering[PRICE]
        if estimate.bias and (bias := self.rule.overlooked_bias(price.levels)) > 3 * price.rmse:
            return replace(estimate, bias=bias).failing(
                "biased",
                f"The algorithm stopped, but its corrections imply a bias of up to {bias:.2g}. "
                "Leave method.algorithm out.",
            )
        return replace(estimate, status=CONVERGED)

    def aims(self, ledger: Ledger) -> Aims:
        """The last are kept, since the ledger that ends a run is both planned on and judged."""
        for known in self._last_read[:]:
            if known.reads(ledger):
                return known
        limits = {x: getattr(self, x) for x in ("pilot", "granule", "max_level", "max_cost")}
        entries, checks = tagged(ledger, self.tag), tagged(ledger, self.check_tag)
        make = partial(self.aim, **limits)
        aims = Aims(dict(ledger), entries, checks, self.rule, self.target, self.known_biases, make)
        self._last_read[:] = [aims]
        return aims

    def targets(self, ledger: Ledger) -> dict[str, float]:
        """The rmse to reach for each output that has one."""
        return dict(self.aims(ledger).targets)

    def is_hopeless(self, ledger: Ledger) -> bool:
        if self.max_cost is not None:
            return False
        aims = self.aims(ledger)
        if any(aim.rmse < aim.rounding or aim.heavy_level for aim in aims.steering.values()):
            return True
        return aims.need > HOPELESS_COST * self.cost_unit or self._is_lost_in_noise(aims)

    def least_cost(self) -> float:
        """Of the smallest pilot that gives a variance."""
        return self.granule * sum(map(self.rule.hierarchy.cost, telescope(self.first_levels)))

    def foreseen_level(self, ledger: Ledger) -> int:
        aims = self.aims(ledger).steering.values()
        return max(max(aim.coming(), default=aim.finest) for aim in aims)

    def _wanted(self, aims: Iterable[Aim]) -> Plan:
        """The most samples of each term that any of them asks for; or else those of a check."""
        terms, checks = dict[Series, int](), dict[Series, int]()
        for aim in aims:
            _raise(terms, aim.wanted(), self.tag)
            _raise(checks, aim.wanted_check(), self.check_tag)
        return terms or checks

    def _start(self, ledger: Ledger, ration: Ration) -> Plan:
        hierarchy, levels = self.rule.hierarchy, self.first_levels
        if self.scouted and not ledger:
            wanted = scouts(hierarchy, self.max_level)
            if ration.pilot(wanted) == wanted:
                return wanted
        if self.scouted and (first := first_stable_level(ledger, hierarchy)) > levels[0]:
            last = min(first + self.rule.first_corrections(), self.max_level)
            levels = tuple(range(first, max(last, levels[-1]) + 1))
        pilots = self.aims(ledger).of(PRICE).pilots(telescope(levels))
        return ration.pilot({Series(term, self.tag): n for term, n in pilots.items()})

    def _is_lost_in_noise(self, aims: Aims) -> bool:
        if self.target.rmse:
            return False
        return self.target.is_lost_in_noise(*aims.size, spent(aims.ledger) / self.cost_unit)

    def _shortfall(self, aims: Aims, name: Figure) -> tuple[str, str]:
        """The status and the warning of a run in which a figure has missed its target."""
        aim, (_, std_error, bias, _) = aims.of(name), aims.outcome(name)
        need, target = aims.need, f"an rmse of {aim.rmse:.3g}"
        key = "method.rmse" if aim.rmse == self.target.rmse else "method.relative_rmse"
        refused = "max_cost" if self.max_cost else "too_costly"
        if name != PRICE:
            target = f"{target} for {name}"
            if not (isinstance(name, Component) and name.output == PRICE):
                key = "method.output_rmse"
        if math.isnan(std_error):
            return UNRESOLVED, f"Every sample of {name} was the same, so its error is unknown."
        if level := aim.heavy_level:
            return HEAVY_TAIL, too_heavy(level, "the quantity" if name == PRICE else str(name))
        if aim.has_diverged:
            size = math.hypot(aim.levels[-1].mean, math.sqrt(aim.levels[-1].observed))
            return "max_level", (
                f"The corrections do not fall: those of level {aim.finest} are still about "
                f"{size:.2g}, so the bias may be any size. Check that the levels converge. To try "
                "finer ones, give or raise method.max_level."
            )
        if self._is_lost_in_noise(aims):
            return refused, LOST_IN_NOISE
        if aim.rmse < aim.rounding:
            return refused, (
                f"Reaching {target} would cost about {need:.2g} steps, and rounding in the noise "
                f"would then exceed it. Raise {key}, for an rmse of over {aim.rounding:.2g}."
            )
        tail = suspicion(aim.levels, self.rule.hierarchy, aim.rmse)
        if self.is_hopeless(aims.ledger):
            return "too_costly", (
                f"Reaching {target} would cost about {need:.2g}{self.cost_name}, so the run was "
                f"refused after its pilot. Raise {key}, or set method.max_cost to go on.{tail}"
            )
        if not aim.can_refine and std_error <= aim.rmse < math.hypot(std_error, bias):
            return "max_level", (
                f"Level {aim.finest} is the finest allowed, and its bias of about {bias:.2g} "
                f"rules out {target}. Allow finer ones, or raise {key}."
            )
        if aim.is_unchecked:
            target += ", and before a finer grid could check its bias"
        return "max_cost", self._out_of_cost(aims, target) + tail

    def _out_of_cost(self, aims: Aims, target: str) -> str:
        remedy = f" to about {aims.need:.2g}" if aims.need > (self.max_cost or 0) else ""
        return f"The run's cost ran out before it reached {target}. Raise method.max_cost{remedy}."


def _raise(plan: dict[Series, int], wanted: Mapping[Term, int], tag: str) -> None:
    for term, samples in wanted.items():
        plan[Series(term, tag)] = max(samples, plan.get(Series(term, tag), 0))
