"""What a book adds to the result of its sampler: its trades, by their ids."""

import re
from collections.abc import Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.readers import show
from mlmc_dist.estimators.estimate import Estimate
from mlmc_dist.estimators.vectors import Vector
from mlmc_dist.finance.book.levels import TRADES
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.results import trades
from mlmc_dist.results.variables import Variables

_COMPONENT = re.compile(rf"component (\d+) of {TRADES}")


def with_trades(found: Variables, book: Portfolio, estimate: Estimate) -> Variables:
    """Its warnings then name a trade, and not a component."""

    def name(found: re.Match[str]) -> str:
        return f"trade {show(book.netted[0][int(found[1])].trade.id)}"

    warnings = found["warnings"]._replace(values=_COMPONENT.sub(name, found["warnings"].values))
    return found | {"warnings": warnings} | trade_variables(book, estimate.vectors.get(TRADES))


def trade_variables(book: Portfolio, units: Sequence[Doubles] | None) -> Variables:
    """`units` are as a `Vector` of the netted positions, unless none has been sampled yet."""
    netted, places = book.netted
    known = np.full((3, len(netted)), np.nan) if units is None else np.array(units)
    quantities = np.array([one.quantity for one in book.positions])
    ids = [one.trade.id for one in book.positions]
    return trades.variables(ids, quantities, Vector(*known[:, places]))
