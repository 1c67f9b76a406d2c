"""A book's trades from wherever the user has them: a file, a DataFrame or a list."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from mlmc_dist.core.cautions import caution
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import Reader, fold, is_list, listed, number, show
from mlmc_dist.core.settings import Settings, tidy
from mlmc_dist.core.text_files import text
from mlmc_dist.finance.book.garbage import gc_paused
from mlmc_dist.finance.book.trade import Trade, Trades
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.models.base import MOST_ASSETS
from mlmc_dist.job.book.files import Sheet
from mlmc_dist.job.kinds import CONTRACTS

_LONGEST_ID = 128


@gc_paused()
def read_trades(value: Any) -> Trades:
    if isinstance(value, Trades):
        return value
    sheet = Sheet(_columns())
    if isinstance(value, str | os.PathLike):
        return _trades(sheet.of_file(os.fspath(value)), sheet)
    if hasattr(value, "columns") and hasattr(value, "index"):
        return _trades(sheet.of_frame(value), sheet)
    if not is_list(value):
        raise ValueError("which is no list of trades")
    return _trades(sheet.of_list(value), sheet)


def _columns() -> list[str]:
    keys = (key for kind in CONTRACTS.known().values() for key in kind.model_fields)
    return list(dict.fromkeys([*_OWN_KEYS, *keys]))


def _trades(rows: Iterable[tuple[str, Any]], sheet: Sheet) -> Trades:
    """Trades that have no id go by their numbers from 1."""
    trades: list[Trade] = []
    origins: dict[str, str] = {}
    for count, (origin, row) in enumerate(rows, 1):
        name, trade = _trade(row, origin, str(count), sheet)
        if (first := origins.setdefault(name, origin)) != origin:
            fault = f"contract.id repeats that of {first.rpartition(', ')[2]}."
            sheet.faults.add(origin, name, f"{fault} Give each trade its own.")
        trades += [trade] if trade is not None else []
    sheet.faults.check(trades)
    if not trades:
        raise JobError("contract.trades has only empty rows. Give at least one trade.")
    (read := Trades(trades)).cautions = tuple(caution(*one) for one in sheet.cautions.items())
    return read


def _trade(row: Any, origin: str, number: str, sheet: Sheet) -> tuple[str, Trade | None]:
    """Its id, and the trade unless its contract or its asset is at fault."""
    if isinstance(row, Trade):
        return row.id, row
    if isinstance(row, Settings):
        row = {"contract": row}
    if not isinstance(row, Mapping):
        raise JobError(f"{origin} is {show(row)}, but must be a table or a contract.")
    own: dict[str, Any] = {}
    try:
        table = tidy(row, "contract")
        given = {key: table.pop(key) for key in _OWN_KEYS if key in table}
        for key, value in given.items():
            try:
                own[key] = _OWN_KEYS[key](value)
            except ValueError as error:
                fault = f"contract.{key} is {show(value)}, {str(error).rstrip('.')}."
                sheet.faults.add(origin, own.get("id"), fault)
        contract = _contract(table)
    except JobError as error:
        for one in (error, *error.others):
            sheet.faults.add(origin, own.get("id"), one)
        return own.get("id", number), None
    name, quantity = own.get("id", number), own.get("quantity", 1.0)
    assumed = sheet.assumed.get(origin, ())
    trade = Trade(name, quantity, own.get("asset"), contract, origin, assumed)
    return name, trade if ("asset" in own) == ("asset" in given) else None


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


_OWN_KEYS: dict[str, Reader[Any]] = {
    "id": _read_id,
    "quantity": _read_quantity,
    "asset": _read_asset,
}
