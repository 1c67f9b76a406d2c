"""What the trades on inner paths pay, on one simulation of the whole market."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.book.pricers import Strip
from mlmc_dist.finance.book.truncation import truncated
from mlmc_dist.finance.market import CashFlows, Simulation
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.finance.risk.positions import RiskBook, RiskPosition
from mlmc_dist.noise.arithmetic import sum_rows, weighted_sum
from mlmc_dist.noise.spliced import SplicedPoisson


def present_value(book: RiskBook, whole: Simulation, after: float) -> Doubles:
    """Of the cash flows after a time. Each trade replaces the simulation's treatment by its own."""
    terms, simulations = [], dict[Hashable, Simulation]()
    for strip in book.strips:
        first = strip[0]
        if (key := (first.position.assets, first.maturity)) not in simulations:
            simulations[key] = _own_part(whole, first)
        quantity, flows = _cash_flows(strip, replace(simulations[key], treatment=first.treatment))
        weights = book.market.discounts(flows.dates) * (flows.dates > after)
        terms.append((quantity, sum_rows(whole.tile, weights, flows.amounts)))
    return weighted_sum(whole.tile, terms)


def _cash_flows(strip: Sequence[RiskPosition], simulation: Simulation) -> tuple[float, CashFlows]:
    """And how many times they are held."""
    if len(strip) == 1:
        return strip[0].position.quantity, strip[0].position.contract.cash_flows(simulation)
    payoffs = Strip.of(simulation.market, [one.struck for one in strip if one.struck], None)
    return 1.0, payoffs.total(np.array([one.position.quantity for one in strip]), simulation)


def _own_part(whole: Simulation, trade: RiskPosition) -> Simulation:
    own = truncated(whole, trade.position.market, trade.position.assets)
    sources = (whole.assets[k] for k in trade.position.assets)
    paths = list(map(_with_shared_jumps, own.assets, sources))
    return replace(own, assets=paths, known_until=whole.known_until, bridges=whole.bridges)


def _with_shared_jumps(part: Path, whole: Path) -> Path:
    """A truncated path would draw the bridges between its jumps anew, and not share the past's."""
    if not (part.parts and whole.parts):
        return part
    process = cast(SplicedPoisson, whole.parts.jumps.process).until(part.grid.end)
    return replace(
        part, parts=part.parts._replace(jumps=replace(part.parts.jumps, process=process))
    )
