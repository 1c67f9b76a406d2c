"""A book as a job holds it: trades that have yet to meet a model."""

import datetime
from collections.abc import Callable
from typing import Any, ClassVar

from pydantic import InstanceOf

from mlmc_dist.core.settings import Settings
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.finance.book.trade import Trades
from mlmc_dist.finance.models.base import PathModel


class BookSettings(Settings):
    """`Book` adds the reading of its trades, which needs the register of contracts."""

    section: ClassVar[str] = "contract"

    kind: str
    trades: InstanceOf[Trades]

    def portfolio(self, model: PathModel, as_of: datetime.date | None) -> Portfolio:
        """Raises a JobError if a trade does not fit the model.

        The last one is kept, since a job is checked first and run later.
        """
        kept = vars(self.trades).get("portfolio")
        if kept is None or kept[0] is not model or kept[1] != as_of:
            kept = model, as_of, Portfolio.of(model, self.trades, as_of)
            vars(self.trades)["portfolio"] = kept
        return kept[2]

    def cautions(self) -> tuple[str, ...]:
        return self.trades.cautions

    def functions(self) -> list[Callable[..., Any]]:
        """Those of the user's that its trades call."""
        custom = (trade.contract for trade in self.trades if trade.contract.is_custom)
        found = (value for one in custom for value in one.table().values() if callable(value))
        return list({id(function): function for function in found}.values())
