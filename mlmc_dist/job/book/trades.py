"""A book's trades from wherever the user has them: a file, a DataFrame or a list."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import fold, is_list, listed, number, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.core.text_files import text
from mlmc_dist.finance.book.garbage import gc_paused
from mlmc_dist.finance.book.trade import Trade, Trades, refusal
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.models.base import MOST_ASSETS
from mlmc_dist.job.book.files import check_count, file_rows, frame_rows
from mlmc_dist.job.kinds import CONTRACTS

_LONGEST_ID = 128


@gc_paused()
def read_trades(value: Any) -> Trades:
    if isinstance(value, Trades):
        return value
    if isinstance(value, str | os.PathLike):
        return _trades(file_rows(os.fspath(value), _columns()))
    if hasattr(value, "columns") and hasattr(value, "index"):
        return _trades(frame_rows(value, _columns()))
    if not is_list(value):
        raise ValueError("which is no list of trades")
    check_count(len(value), "contract.trades")
    return _trades((f"contract.trades, entry {k}", one) for k, one in enumerate(value, 1))


def _columns() -> list[str]:
    keys = (key for kind in CONTRACTS.known().values() for key in kind.model_fields)
    return list(dict.fromkeys(["id", "quantity", "asset", *keys]))


def _trades(rows: Iterable[tuple[str, Any]]) -> Trades:
    """Trades that have no id go by their numbers from 1."""
    by_id: dict[str, Trade] = {}
    for count, (origin, row) in enumerate(rows, 1):
        trade = _trade(row, origin, str(count))
        if (first := by_id.setdefault(trade.id, trade)) is not trade:
            earlier = first.origin.rpartition(", ")[2]
            raise trade.refusal(f"contract.id repeats that of {earlier}. Give each trade its own.")
    return Trades(by_id.values())


def _trade(row: Any, origin: str, name: str) -> Trade:
    if isinstance(row, Trade):
        return row
    if isinstance(row, Settings):
        row = {"contract": row}
    if not isinstance(row, Mapping):
        raise JobError(f"{origin} is {show(row)}, but must be a table or a contract.")
    named = None
    try:
        table = tidy(row, "contract")
        named = _key(table, "id", _read_id)
        quantity, asset = _key(table, "quantity", _read_quantity), _key(table, "asset", _read_asset)
        contract = _contract(table)
    except JobError as error:
        raise refusal(origin, named, error) from None
    return Trade(named or name, 1.0 if quantity is None else quantity, asset, contract, origin)


def _contract(table: dict[str, Any]) -> Contract:
    """From the trade's other keys, or from a key `contract` that holds it whole."""
    if (given := table.pop("contract", None)) is None:
        given, table = table, {}
    for key, value in table.items():
        remedy = "Give it within the contract."
        raise JobError(f"{key} is {show(value)}, but the trade has a whole contract. {remedy}")
    kind = given.get("kind") if isinstance(given, Mapping) else getattr(given, "kind", None)
    if isinstance(kind, str) and fold(kind) == "book":
        raise JobError('contract.kind is "book", but a book cannot hold one. Give its trades.')
    return CONTRACTS.read(given)


def _key(table: dict[str, Any], key: str, read: Any) -> Any:
    if (value := table.pop(key, None)) is None:
        return None
    try:
        return read(value)
    except ValueError as error:
        raise JobError(f"contract.{key} is {show(value)}, {str(error).rstrip('.')}.") from None


def _read_id(value: Any) -> str:
    if not (name := text(value)):
        raise ValueError("but must not be empty. Give the trade an id")
    if "\0" in name:
        raise ValueError("which has a NUL character in it. Remove that")
    if len(name) > _LONGEST_ID:
        raise ValueError(f"but must be text of at most {_LONGEST_ID} characters")
    return name


def _read_quantity(value: Any) -> float:
    if isinstance(value, str) and "%" in value:
        raise ValueError("which is a percentage. Give a number of units")
    return number(-1e30, 1e30)(value)


def _read_asset(value: Any) -> str | tuple[str, ...]:
    return listed(text, MOST_ASSETS)(value) if is_list(value) else text(value)
