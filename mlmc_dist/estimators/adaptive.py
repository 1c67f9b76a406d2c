"""Adaptive MLMC: add samples until the variance is small enough, and levels until the bias is."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, spent
from mlmc_dist.core.moments import PRICE, Component, Figure
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.aim import Aim
from mlmc_dist.estimators.estimate import CONVERGED, UNRESOLVED, Estimate, Total, summarise, total
from mlmc_dist.estimators.levels import outputs_of, read_levels, tagged
from mlmc_dist.estimators.rationing import Ration
from mlmc_dist.estimators.rules import Rule
from mlmc_dist.estimators.scouting import first_stable_level, scouts
from mlmc_dist.estimators.tails import HEAVY_TAIL, suspicion, too_heavy
from mlmc_dist.estimators.target import LOST_IN_NOISE, Target
from mlmc_dist.estimators.vectors import components, largest, leading, vector_sizes

HOPELESS_COST = 1e13
"""Without a `max_cost`, a job that would cost more than this is refused."""

_MOST_CHANCE = 2.5  # standard errors: with more, a true bias could pass for noise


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
        if not (aims := self._aims(ledger)):
            return self._start(ledger, ration)
        if self._is_hopeless(ledger, aims):
            return {}
        wanted = self._wanted(aims.values())
        if not wanted and vector_sizes(tagged(ledger, self.tag)):
            wanted = self._wanted(aim for _, aim in self._each_aim(ledger, every=True))
        return ration.round(wanted, ledger)

    def forecast(self, ledger: Ledger) -> float:
        return min(self._need(ledger, self._aims(ledger)), self.max_cost or math.inf)

    def judge(self, ledger: Ledger) -> Estimate:
        aims, missed = self._aims(ledger), dict[Figure, Aim]()
        targets = self._targets(ledger, aims[PRICE].rmse) if aims else {}

        def read(figure: Figure) -> tuple[float, float, float]:
            name = figure.output if isinstance(figure, Component) else figure
            aim = aims.get(figure) or self._aim(ledger, figure, targets.get(name, math.inf))
            (value, std_error), bias = self._stated(aim)
            error = math.hypot(std_error, 0.0 if math.isnan(bias) else bias)
            is_met = max(error, aim.rounding) <= aim.rmse and not aim.is_unchecked
            if name in targets and not is_met and (figure == PRICE or not missed):
                missed[figure] = aim
            return value, std_error, bias

        estimate = summarise(tagged(ledger, self.tag), self.rule, spent(ledger), read)
        if estimate.status == UNRESOLVED:
            return estimate
        if math.isnan(estimate.price):
            return estimate.failing(*self._out_of_cost(ledger, "its target"))
        (_, std_error, bias), others = read(PRICE), {x: read(x) for x in estimate.outputs}
        estimate = replace(
            estimate,
            levels=self.rule.cautious(estimate.levels),
            std_error=std_error,
            bias=bias,
            outputs={name: Total(*figure[:2]) for name, figure in others.items()},
            output_biases={name: figure[2] for name, figure in others.items()},
        )
        if missed:
            return estimate.failing(*self._shortfall(ledger, *missed.popitem()))
        if math.isnan(estimate.bias):
            warning = "One level cannot show its own bias, so std_error leaves that out."
            return replace(estimate, warnings=(warning,))
        price = aims[PRICE]
        if estimate.bias and (bias := self.rule.overlooked_bias(price.levels)) > 3 * price.rmse:
            return replace(estimate, bias=bias).failing(
                "biased",
                f"The algorithm stopped, but its corrections imply a bias of up to {bias:.2g}. "
                "Leave method.algorithm out.",
            )
        return replace(estimate, status=CONVERGED)

    def targets(self, ledger: Ledger) -> dict[str, float]:
        """The rmse to reach for each output that has one."""
        price = self._aim(ledger, PRICE, None)
        return self._targets(ledger, price.rmse) if price.levels else {}

    def is_hopeless(self, ledger: Ledger) -> bool:
        return self._is_hopeless(ledger, self._aims(ledger))

    def least_cost(self) -> float:
        """Of the smallest pilot that gives a variance."""
        return self.granule * sum(map(self.rule.hierarchy.cost, telescope(self.first_levels)))

    def foreseen_level(self, ledger: Ledger) -> int:
        return max(max(aim.coming(), default=aim.finest) for aim in self._aims(ledger).values())

    def _is_hopeless(self, ledger: Ledger, aims: Mapping[Figure, Aim]) -> bool:
        if self.max_cost is not None:
            return False
        if any(aim.rmse < aim.rounding or aim.heavy_level for aim in aims.values()):
            return True
        is_too_dear = self._need(ledger, aims) > HOPELESS_COST * self.cost_unit
        return is_too_dear or self._is_lost_in_noise(ledger)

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
        pilots = self._aim(ledger, PRICE, math.inf).pilots(telescope(levels))
        return ration.pilot({Series(term, self.tag): n for term, n in pilots.items()})

    def _size(self, ledger: Ledger) -> Total:
        """The estimate of which `relative_rmse` is a share: a vector's largest component."""
        entries = tagged(ledger, self.tag)
        levels = read_levels(entries, self.rule.hierarchy, largest(entries, PRICE))
        return total(self.rule.weighted(levels))

    def _aim(self, ledger: Ledger, output: Figure, rmse: float | None) -> Aim:
        """Without an `rmse`, the price's own."""
        entries = [pair for pair in tagged(ledger, self.tag) if pair[1].samples > 1]
        finest = max((term.fine for term, _ in entries), default=None)
        checks = [pair for pair in tagged(ledger, self.check_tag) if pair[0].coarse == finest]
        is_leading, output = not isinstance(output, Component), leading(entries, output)
        read = read_levels([*entries, *checks], self.rule.hierarchy, output)
        levels, check = read[: len(entries)], next(iter(read[len(entries) :]), None)
        if rmse is None:
            rmse = self.target.of(*self._size(ledger) if self.target.relative_rmse else (0.0,))
        limits = self.pilot, self.granule, self.max_level, self.max_cost
        rule = self.rule
        if isinstance(output, Component):  # among many, some mean always stands out of its noise
            count = vector_sizes(entries).get(output.output, 1)
            rule = replace(rule, chance_means=min(_MOST_CHANCE, math.sqrt(1 + math.log(count))))
        return self.aim(
            rule, levels, check, rmse, *limits, self.known_biases.get(output), is_leading
        )

    def _aims(self, ledger: Ledger) -> dict[Figure, Aim]:
        return dict(self._each_aim(ledger, every=False))

    def _each_aim(self, ledger: Ledger, *, every: bool) -> Iterator[tuple[Figure, Aim]]:
        """Of the figures that have a target, the price first; none before the first samples.

        Of a long vector, only the components that are likely to need the most, or `every` one.
        """
        if not (price := self._aim(ledger, PRICE, None)).levels:
            return
        yield PRICE, price
        for name, rmse in self._targets(ledger, price.rmse).items():
            figures = components(tagged(ledger, self.tag), name, every=every)
            yield from ((x, self._aim(ledger, x, rmse)) for x in figures if x != PRICE)

    def _targets(self, ledger: Ledger, price: float) -> dict[str, float]:
        if (rmse := self.target.output_rmse) is None:
            return {PRICE: price}
        entries = tagged(ledger, self.tag)
        names = (*outputs_of(entries), *vector_sizes(entries))
        return {PRICE: price} | {x: rmse for x in names if x not in (PRICE, *self.target.exempt)}

    def _stated(self, aim: Aim) -> tuple[Total, float]:
        """A figure, and its bias."""
        found = total(self.rule.cautious(self.rule.weighted(aim.levels)))
        return found, aim.stated_bias(found.std_error)

    def _need(self, ledger: Ledger, aims: Mapping[Figure, Aim]) -> float:
        """A hopeful estimate of the whole cost."""
        if not aims:
            return math.nan
        elsewhere = spent(ledger) - sum(x.samples * x.sample_cost for x in aims[PRICE].levels)
        return max(elsewhere + max(aim.need() for aim in aims.values()), spent(ledger))

    def _is_lost_in_noise(self, ledger: Ledger) -> bool:
        if self.target.rmse:
            return False
        return self.target.is_lost_in_noise(*self._size(ledger), spent(ledger) / self.cost_unit)

    def _shortfall(self, ledger: Ledger, name: Figure, aim: Aim) -> tuple[str, str]:
        """The status and the warning of a run in which a figure has missed its target."""
        (_, std_error), bias = self._stated(aim)
        need, target = self._need(ledger, self._aims(ledger)), f"an rmse of {aim.rmse:.3g}"
        key = "method.rmse" if aim.rmse == self.target.rmse else "method.relative_rmse"
        refused = "max_cost" if self.max_cost else "too_costly"
        if name != PRICE:
            target = f"{target} for {name}"
            key = (
                key
                if isinstance(name, Component) and name.output == PRICE
                else "method.output_rmse"
            )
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
        if self._is_lost_in_noise(ledger):
            return refused, LOST_IN_NOISE
        if aim.rmse < aim.rounding:
            return refused, (
                f"Reaching {target} would cost about {need:.2g} steps, and rounding in the noise "
                f"would then exceed it. Raise {key}, for an rmse of over {aim.rounding:.2g}."
            )
        tail = suspicion(aim.levels, self.rule.hierarchy, aim.rmse)
        if self.is_hopeless(ledger):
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
        status, warning = self._out_of_cost(ledger, target)
        return status, warning + tail

    def _out_of_cost(self, ledger: Ledger, target: str) -> tuple[str, str]:
        need = self._need(ledger, self._aims(ledger))
        remedy = f" to about {need:.2g}" if need > (self.max_cost or 0) else ""
        return "max_cost", (
            f"The run's cost ran out before it reached {target}. Raise method.max_cost{remedy}."
        )


def _raise(plan: dict[Series, int], wanted: Mapping[Term, int], tag: str) -> None:
    for term, samples in wanted.items():
        plan[Series(term, tag)] = max(samples, plan.get(Series(term, tag), 0))
