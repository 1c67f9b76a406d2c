"""A trade as a job gives it, and as a position in a market."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.readers import show
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.market import Market


@dataclass(frozen=True, slots=True)
class Trade(Mapping[str, Any]):
    """As a mapping it is the flat table that a job file or a store holds."""

    id: str
    quantity: float
    asset: str | tuple[str, ...] | None
    contract: Contract
    origin: str = field(default="", compare=False)
    """Where it was read, such as "trades.csv, row 7"."""
    assumed: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    """Keys and their cells, such as 4.250 or 45 100, whose reading the spot must confirm."""

    def table(self) -> dict[str, Any]:
        own = {"id": self.id, "quantity": self.quantity, "asset": self.asset}
        return {key: x for key, x in own.items() if x is not None} | self.contract.table()

    def items(self) -> Any:
        return self.table().items()

    def __getitem__(self, key: str) -> Any:
        return self.table()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.table())

    def __len__(self) -> int:
        return len(self.table())

    def refusal(self, error: Exception | str) -> JobError:
        return refusal(self.origin, self.id, error)


class Trades(tuple[Trade, ...]):
    """They have been read, so a job that is built again need not read them again."""

    cautions: tuple[str, ...] = ()
    """What was doubtful in the table that they were read from."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what `BookSettings` has noted on them."""
        return type(self), (tuple(self),), {"cautions": self.cautions}


def refusal(origin: str, name: str | None, error: Exception | str) -> JobError:
    """A contract's own complaint, said of one trade. A key in a file is a column."""
    where = origin or "contract.trades"
    text = str(error)
    if text.startswith("contract.") and ", row " in origin:
        text = f"column {text}"
    text = text.replace("contract.", "")
    return JobError(f"{where}{f' (id {show(name)})' if name else ''}: {text}")


@dataclass(frozen=True, slots=True)
class Position:
    """A trade in its own part of the market."""

    trade: Trade
    contract: Contract
    """In years, and written on the market's assets."""
    market: Market
    """Of its own assets alone, up to its own maturity. Positions that are alike share one."""
    assets: tuple[int, ...]
    """Which of the whole model's those are."""

    @property
    def quantity(self) -> float:
        return self.trade.quantity

    def key(self, apart_from: str = "") -> Hashable:
        """Equal for the same contract on the same assets, if need be but for one key's value."""
        own = (
            x is None if name == apart_from else id(x) if callable(x) else x
            for name, x in vars(self.contract).items()
        )
        try:
            hash(key := (type(self.contract), self.assets, *own))
        except TypeError:  # a user's contract may hold an array
            return id(self)
        return key
