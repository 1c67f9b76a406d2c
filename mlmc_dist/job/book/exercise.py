"""A book that has early exercise: each such contract has its own fit and bounds, beside the rest.

The parts draw different random numbers, so their sampling errors add in quadrature. The gaps
between bounds may all lie the same way, so they add in full.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.readers import show
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED, WIDE_GAP, Estimate, Total
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.greeks.names import greek_name
from mlmc_dist.job.book.report import trade_variables
from mlmc_dist.job.methods.base import Method
from mlmc_dist.job.methods.bounding import Bounding
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.results.price import VIEW, greek_variables, price_variables
from mlmc_dist.results.variables import DONE, Variables, context, lines, outcome

_MOST_FITS = 2_000
_MOST_WARNINGS = 5
_LOOSEST = 1e50  # that method.rmse may be
_OF_BOUNDS = ("bound", "policy", "martingale", "fit_samples", "inner_samples")
_OF_BOTH = ("relative_rmse", "pilot", "greeks", "refinement", "samples", "steps", "budget")
_OFFSET = (
    "Each trade with early exercise met method.relative_rmse, and so did the rest. But they "
    "offset each other, so the total has not. Give method.rmse."
)
_KEYS = ("price", "std_error", "bias")


class _Bounded(NamedTuple):
    place: int
    """Among the netted positions."""
    position: Position
    study: Study


def with_exercise(method: Method, problem: Problem, book: Portfolio) -> Study:
    """The rest has half of the error and of `max_cost`, and the bounds share the other half."""
    if not isinstance(method, Bounding):
        first = book.exercisable[0]
        raise first.trade.refusal(
            f'contract.kind is "{first.contract.kind}", which method.kind "{method.kind}" cannot '
            'price: early exercise has two bounds and a fit. Use "auto", "mlmc" or "mc".'
        )
    rest = book.held_to_maturity
    share = 0.5 if rest else 1.0
    target = None if getattr(method, method.size_key, None) else method.target()
    bounded = list(_bounded(method, problem, book, target, share))
    keys = {key: value for key, value in method.table().items() if key not in _OF_BOUNDS}
    keys |= _limits(method, share * target.rmse if target else 0.0, share)
    if method.kind != "mc":
        keys["steps"] = None
    others = type(method)(**keys).study(replace(problem, book=rest)) if rest else None
    lanes = [
        lane for study in (others, *(x.study for x in bounded)) if study for lane in study.lanes
    ]
    return Study(lanes, _Report(book, others, bounded, target, method.greeks or ()))


def _limits(method: Bounding, rmse: float, share: float) -> dict[str, Any]:
    cost = method.max_cost and max(1.0, share * method.max_cost)
    return {"rmse": min(rmse, _LOOSEST) or None, "half_width": None, "max_cost": cost}


def _bounded(
    method: Bounding, problem: Problem, book: Portfolio, target: Target | None, share: float
) -> Iterator[_Bounded]:
    own = [(k, one) for k, one in enumerate(book.netted[0]) if one.contract.early_exercise]
    if len(own) > _MOST_FITS:
        raise JobError(
            f"contract.trades has {len(own):,} different contracts with early exercise, each of "
            f"which needs a fit of its own, and the limit is {_MOST_FITS:,}. Split the book."
        )
    scales = [one.contract.traits(one.market).scale or 1.0 for _, one in own]
    whole = sum(abs(one.quantity) * x for (_, one), x in zip(own, scales, strict=True))
    kept = ("kind", *_OF_BOUNDS, *_OF_BOTH)
    keys = {key: value for key, value in method.table().items() if key in kept}
    for (place, one), scale in zip(own, scales, strict=True):
        rmse = share * target.rmse * scale / (whole or scale) if target else 0.0
        limits = _limits(method, rmse, share / len(own))
        if target and target.output_rmse:
            limits |= {"rmse": min(rmse or math.inf, target.output_rmse)}
            limits |= {"relative_rmse": None}
        seed = (problem.seed << 64) + (place + 1 << 32)  # so that no two parts draw alike
        trade, prefix = (one.market, one.contract), f"{problem.prefix}trade {place}: "
        try:
            study = type(method)(**keys | limits).study(
                Problem(one.market.model, trade, seed, prefix)
            )
        except JobError as error:
            raise one.trade.refusal(error) from None
        yield _Bounded(place, one, study)


@dataclass(frozen=True)
class _Report:
    book: Portfolio
    others: Study | None
    bounded: Sequence[_Bounded]
    target: Target | None
    greeks: Sequence[str]

    def __call__(self, state: RunState) -> Variables:
        rest = self.others.report(state) if self.others else _nothing()
        own = [one.study.report(state) for one in self.bounded]
        quantities = np.array([1.0, *(one.position.quantity for one in self.bounded)])
        estimates = np.array([[part[key].values for part in (rest, *own)] for key in _KEYS])
        values, noise, biases = np.where(quantities == 0, 0.0, quantities * estimates)
        std_error, bias = math.hypot(*noise), float(abs(biases).sum())
        total = {"price": math.fsum(values), "std_error": std_error, "bias": bias}
        total |= {"rmse": math.hypot(std_error, bias), "standard_mc_cost": math.nan}
        total |= {"reference": math.nan if self.book.reference is None else self.book.reference}
        cost = sum(part["cost"].values for part in (rest, *own))
        status, warnings = self._verdict(rest, own, total)
        return {
            **rest,
            **{key: rest[key]._replace(values=value) for key, value in total.items()},
            **outcome(VIEW, status, cost, warnings),
            **greek_variables(self._greeks(rest, own)),
            **self._trades(rest, estimates[:, 1:]),
        }

    def _trades(self, rest: Variables, estimates: Any) -> Variables:
        netted, places = self.book.netted
        units = np.empty((len(_KEYS), len(netted)))
        units[:, [one.place for one in self.bounded]] = estimates
        if self.others:
            held = [not one.contract.early_exercise for one in self.book.positions]
            units[:, places[held]] = [rest[f"trade_{key}"].values for key in _KEYS]
        return trade_variables(self.book, list(units))

    def _greeks(self, rest: Variables, own: Sequence[Variables]) -> dict[str, Total]:
        """A policy's Greek errs mostly by the policy's loss, so those errors add in full."""
        model, none = self.book.market.model, Total(0.0, 0.0)
        names = (greek_name(x, model, k) for x in self.greeks for k in range(model.asset_count()))
        sums = dict.fromkeys(names, none)
        for one, part in zip(self.bounded, own, strict=True):
            for name, (value, error) in _greeks_of(part).items():
                quantity, (so_far, allowed) = one.position.quantity, sums[name]
                sums[name] = Total(so_far + quantity * value, allowed + abs(quantity) * error)
        others = _greeks_of(rest)
        pairs = ((name, total, others.get(name, none)) for name, total in sums.items())
        return {
            x: Total(a.value + b.value, math.hypot(a.std_error, b.std_error)) for x, a, b in pairs
        }

    def _verdict(
        self, rest: Variables, own: Sequence[Variables], total: dict[str, float]
    ) -> tuple[str, list[str]]:
        """Bounds that miss their share of the error do no harm if the whole meets its target."""
        status, warnings = rest["status"].values, lines(rest["warnings"].values)
        if self.target and status == CONVERGED and self._is_met(self.target, own, total):
            return status, warnings
        notes = [
            f"Trade {show(one.position.trade.id)}: {line}"
            for one, part in zip(self.bounded, own, strict=True)
            for line in lines(part["warnings"].values)
        ]
        statuses = (part["status"].values for part in (rest, *own))
        failed = next((one for one in statuses if one not in DONE), None)
        if self.target and not failed and total["rmse"] > self.target.of(total["price"]):
            failed, notes = WIDE_GAP, [_OFFSET, *notes]
        return failed or COMPLETE, [*warnings, *notes[:_MOST_WARNINGS]]

    def _is_met(self, target: Target, own: Sequence[Variables], total: dict[str, float]) -> bool:
        each = all(part["rmse"].values <= (target.output_rmse or math.inf) for part in own)
        return each and total["rmse"] <= target.of(total["price"])


def _nothing() -> Variables:
    """The result of no trades."""
    return price_variables(Estimate(CONVERGED, 0.0, (), 0.0, 0.0, 0.0), context({}, None))


def _greeks_of(part: Variables) -> dict[str, Total]:
    if "greek" not in part:
        return {}
    columns = (part[key].values for key in ("greek", "greek_value", "greek_std_error"))
    return {name: Total(value, error) for name, value, error in zip(*columns, strict=True)}
