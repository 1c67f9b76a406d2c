"""A barrier contract's keys, and what follows from them alone."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.dates import Times
from mlmc_dist.core.readers import choice, number, one_or_listed
from mlmc_dist.core.time_grid import SAME_TIME
from mlmc_dist.finance.contracts.base import Amount, Monitoring, Right, Strike, Vanilla

_KNOCKS = ("down-out", "down-in", "up-out", "up-in", "double-out", "double-in")


class BarrierTerms(Vanilla):
    right: Right | None = Field(default=None, description='"call" or "put"')  # type: ignore[assignment]
    strike: Strike | None = Field(default=None, description="the strike, such as 100")  # type: ignore[assignment]
    barrier: Annotated[
        float | tuple[float, ...], PlainValidator(one_or_listed(number(above=0), 2))
    ] = Field(description="the barrier's level, such as 85, or [low, high] for a double one")
    knock: Annotated[str, PlainValidator(choice(*_KNOCKS))] = Field(
        description='"down-out", "down-in", "up-out", "up-in", "double-out" or "double-in"'
    )
    monitoring: Monitoring = "continuous"
    cash: Amount | None = Field(
        default=None, description="an amount to pay in place of a call or a put, such as 100"
    )
    rebate: Amount | None = Field(
        default=None,
        description="an amount to pay at the touch (out), or at maturity if there is none (in)",
    )
    window: Annotated[tuple[float, ...], PlainValidator(Times.read)] | None = Field(
        default=None, description="[from, to], if the barrier holds for part of the life only"
    )

    @property
    def sides(self) -> list[tuple[float, float]]:
        """Each barrier, with 1 if it is touched from below, and −1 if from above."""
        if isinstance(self.barrier, tuple):
            return list(zip(self.barrier, (-1.0, 1.0), strict=True))
        return [(self.barrier, 1.0 if self.knock.startswith("up") else -1.0)]

    @property
    def knocks_out(self) -> bool:
        return self.knock.endswith("out")

    def check(self) -> None:
        self.check_apart("cash", "right", "strike")
        for key in ("right", "strike") if self.cash is None else ():
            if getattr(self, key) is None:
                raise self.refusal(key, "and so is contract.cash. Give right and strike, or cash.")
        if self.knock.startswith("double") != isinstance(self.barrier, tuple):
            remedy = 'Give one level for "up" or "down", and [low, high] for "double".'
            raise self.refusal("barrier", f'and contract.knock is "{self.knock}". {remedy}')
        if isinstance(self.barrier, tuple) and self.barrier[0] >= self.barrier[1]:
            raise self.refusal("barrier", "but must rise. Give [low, high].")
        if self.window is not None and len(self.window) != 2:
            raise self.refusal("window", "but must have two entries. Give [from, to].")

    def observations(self) -> Doubles | None:
        if (dates := self.schedule(self.monitoring)) is None or self.window is None:
            return dates
        (first, last), slack = self.window, SAME_TIME * self.maturity
        return dates[(first - slack <= dates) & (dates <= last + slack)]

    def knots(self) -> Sequence[float]:
        return self.window or () if self.monitoring == "continuous" else ()

    def watched(self) -> Doubles:
        """The first and the last time at which the barrier holds."""
        dates = self.observations()
        return np.array(self.window or [0, self.maturity]) if dates is None else dates[[0, -1]]
