"""A job made ready to run: lanes for the runtime, and a way from their state to a result."""

import datetime
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from mlmc_dist.core.lanes import Estimator, Fitted, Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.problem import LevelSampler, Model, Numerics
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.estimators.estimate import Estimate
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.finance.book.settings import BookSettings
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.path_sampler import PathSampler
from mlmc_dist.finance.reference import exact_price
from mlmc_dist.finance.risk.measures import Risk
from mlmc_dist.finance.risk.samplers import EXPOSURE
from mlmc_dist.results import risk as risk_results
from mlmc_dist.results.variables import Variables, context


@dataclass(frozen=True)
class Study:
    lanes: Sequence[Lane]
    report: Callable[[RunState], Variables]
    """Works on the state of an unfinished run too, and calls no user's function."""
    functions: Collection[Callable[..., Any]] = ()
    """Those of the user's that the lanes call."""
    cautions: Sequence[Sequence[str]] = ()
    """The job's likely slips, at each point of its grid."""


@dataclass(frozen=True)
class Problem:
    """What is to be priced at one point of a job's grid."""

    model: Model
    trade: tuple[Market, Contract] | None
    """None for a book, and for a model that is its own payoff. All times are in years."""
    seed: int
    prefix: str = ""
    """Sets the point's lanes apart. Their random numbers are those of the point run alone."""
    book: Portfolio | None = None
    risk: Risk | None = None
    """What is measured of the book, in place of its price."""

    @classmethod
    def of(
        cls,
        model: Model,
        contract: Contract | BookSettings | None,
        seed: int = 0,
        as_of: datetime.date | None = None,
        prefix: str = "",
    ) -> Self:
        """Raises a JobError if the parts do not fit together."""
        if contract is None:
            return cls(model, None, seed, prefix)
        if not model.takes_contract:
            remedy = "Remove the contract."
            raise contract.refusal("kind", f"but a level sampler is its own payoff. {remedy}")
        if isinstance(contract, BookSettings):
            book = contract.portfolio(cast(PathModel, model), as_of)
            return cls(book.market.model, None, seed, prefix, book)
        contract = contract.in_years(as_of)
        market = Market.of(cast(PathModel, model).in_years(as_of), contract.maturity)
        contract.check_with(market)
        return cls(market.model, (market, contract), seed, prefix)

    def with_first_defaults(self) -> Self:
        """Those of release 0.1.0, in which a model's first scheme served every contract."""
        if self.trade is None:
            return self
        market, contract = self.trade
        market = replace(market, traits=replace(market.traits, preference=None))
        return replace(self, trade=(market, contract))

    def at_risk(self, risk: Risk) -> Self:
        return replace(self, trade=None, book=risk.book_of(self.book, self.trade), risk=risk)

    @property
    def positions(self) -> Sequence[Position]:
        book = self.book or (self.trade and Portfolio.alone(*self.trade))
        return book.positions if book else ()

    @property
    def takes_noise(self) -> bool:
        """Whether its sampler is handed its random numbers, which may then be Sobol points."""
        return self.model.takes_noise and not self.risk

    @property
    def priced_book(self) -> Portfolio | None:
        """The book, if it is its value that is wanted."""
        return None if self.risk else self.book

    @property
    def has_own_outputs(self) -> bool:
        """Whether it has trades or exposures, whose target may be the only one."""
        return bool(self.risk.exposure_times() if self.risk else self.book)

    @property
    def early_exercise(self) -> tuple[Market, Contract] | None:
        """The trade, if its holder may end it early."""
        return self.trade if self.trade and self.trade[1].early_exercise else None

    def sampler(self, numerics: Numerics) -> LevelSampler:
        if self.risk and self.book:
            return self.risk.sampler(self.book, numerics)
        if self.book:
            return self.book.sampler(numerics)
        if self.trade is None:
            return self.model.sampler(numerics)
        if self.early_exercise:
            raise self.trade[1].refusal(
                "kind",
                "which this method.kind cannot price: it samples levels of one payoff, and early "
                'exercise has two bounds and a fit. Use "auto", "mlmc" or "mc".',
            )
        return PathSampler.of(*self.trade, numerics)

    def lane(self, stream: str, estimator: Estimator, sampler: Sampler | Fitted) -> Lane:
        return Lane(self.prefix + stream, self.seed, stream, estimator, sampler)

    def with_risk(self, found: Variables, estimate: Estimate) -> Variables:
        """Its warnings then name an exposure by its time, and not as a component."""
        if not (risk := self.risk):
            return found
        times, exposures = risk.exposure_times(), estimate.vectors.get(EXPOSURE)
        named = re.sub(
            rf"component (\d+) of {EXPOSURE}",
            lambda match: f"the exposure at {times[int(match[1])]:.4g}",
            found["warnings"].values,
        )
        warnings = {"warnings": found["warnings"]._replace(values=named)}
        return found | warnings | risk_results.variables(risk.kind, times, exposures)

    def context(self, sampler: LevelSampler) -> Variables:
        reference = exact_price(*self.trade) if self.trade else None
        reference = self.priced_book.reference if self.priced_book else reference
        return context(sampler.choices(), reference)
