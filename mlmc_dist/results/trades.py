"""A book's trades in its result: the value of one unit of each, along `trade`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.estimators.vectors import Vector
from mlmc_dist.results import text
from mlmc_dist.results.variables import Described, Values, Variables, rows

_MOST_SHOWN = 10
_WIDEST_ID = 32
_KEYS = ("quantity", "price", "std_error", "bias", "rmse")


def variables(ids: Sequence[str], quantities: Doubles, units: Vector) -> Variables:
    along = ("trade",)
    return {
        "trade": Described("the trade's id", np.array(ids, object), along),
        "trade_quantity": Described("units held", quantities, along),
        "trade_price": Described("estimated price of one unit", units.value, along),
        "trade_std_error": Described("standard error of that price", units.std_error, along),
        "trade_bias": Described("estimated size of that price's bias", units.bias, along),
        "trade_rmse": Described("root mean square error of that price", units.rmse, along),
    }


def record(data: Values) -> dict[str, Any]:
    """Nothing if there is no book. A point of a grid lacks the trades that only others have."""
    found = rows(data, {"id": "trade", **{key: f"trade_{key}" for key in _KEYS}})
    held = [trade for trade in found if trade["quantity"] is not None]
    return {"trades": held} if held else {}


def summary(result: Mapping[str, Any]) -> list[str]:
    """A table of the trades that are worth most, long or short; none if there is no book."""
    if not (trades := result.get("trades")):
        return []
    largest = sorted(trades, key=lambda one: -abs(one["quantity"] * (one["price"] or 0)))
    body = [_cells(trade) for trade in largest[:_MOST_SHOWN]]
    table = text.table(["trade", "quantity", "price", "value"], body, left=[0])
    if (rest := len(trades) - len(body)) > 0:
        table += f"\nand {rest:,} smaller; show --csv lists them all"
    return [table]


def _cells(trade: Mapping[str, Any]) -> list[str]:
    quantity, price, error = trade["quantity"], trade["price"], text.whole_error(trade)
    value = None if price is None else quantity * price + 0.0
    name = trade["id"] if trade["id"].isprintable() else ascii(trade["id"])
    return [
        name if len(name) <= _WIDEST_ID else f"{name[: _WIDEST_ID - 1]}…",
        f"{quantity:,.10g}",
        text.with_error(price, error),
        text.to_error(value, error and abs(quantity) * error),
    ]
