"""The `risk` table of a job."""

import datetime
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.cautions import caution
from mlmc_dist.core.dates import MOST_YEARS, Time, Times, is_date
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.nesting import InnerCounts, InnerSamples
from mlmc_dist.core.problem import LevelSampler, Numerics
from mlmc_dist.core.readers import count, flag, is_list, number, show, yearly
from mlmc_dist.finance.book.portfolio import Portfolio
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.curves import Curve, Level, accrued, rate_cautions, read_level
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.base import PathModel, PerAsset, per_asset
from mlmc_dist.finance.part import Part
from mlmc_dist.finance.risk.joint_law import JOINT_STEPS, joint_error
from mlmc_dist.finance.risk.positions import RiskBook
from mlmc_dist.finance.risk.samplers import ExposureSampler, LossSampler
from mlmc_dist.finance.risk.valuation import Valuation

MOST_TIMES = 1024
# Shares of the exposure that a CVA may leave out. Three quarterly times for a one-year trade are
# usual, and plainly stop short. Times up to the last maturity seem to leave out nothing.
_LEFT_OUT_PLAINLY, _LEFT_OUT_UNSEEN = 0.3, 0.2


class Risk(Part):
    """V(t) is the value at t, given the path so far, of all that is paid after t. D discounts."""

    section: ClassVar[str] = "risk"

    kind: str
    formulas: Annotated[bool, PlainValidator(flag)] = Field(
        default=True, description="false to take inner paths even where a formula is exact"
    )
    inner_samples: InnerSamples = None
    steps: Annotated[int, PlainValidator(count(JOINT_STEPS, 2**12))] | None = Field(
        default=None,
        description="a scenario's time steps, if several trades are monitored continuously, such "
        f"as 32; by default {JOINT_STEPS}",
    )

    @property
    def joint_steps(self) -> int:
        return self.steps or JOINT_STEPS

    def joint_error(self, book: Portfolio) -> float:
        return joint_error(book.market, book.netted[0], self.joint_steps)

    def book_of(self, book: Portfolio | None, alone: tuple[Market, Contract] | None) -> Portfolio:
        if book:
            return book
        if not alone:
            raise self.refusal("kind", "but there is no contract to measure. Give one, or a book.")
        return Portfolio.alone(*alone)

    def cautions_with(self, book: Portfolio) -> Iterable[str]:
        """Likely slips that show only beside the book."""
        return ()

    def sampler(self, book: Portfolio, numerics: Numerics) -> LevelSampler:
        """Raises a JobError if the book or the method does not suit it."""
        if numerics.greeks:
            raise JobError(
                f"method.greeks is {show(numerics.greeks)}, but risk has no Greeks. Remove it, or "
                "remove the table [risk] for those of the price."
            )
        counts = InnerCounts.of(self.inner_samples, numerics.refinement)
        held = RiskBook.of(book, numerics, self.joint_steps, formulas=self.formulas)
        return self.levels(held, counts, numerics)

    @abstractmethod
    def levels(self, book: RiskBook, counts: InnerCounts, numerics: Numerics) -> LevelSampler: ...

    def exposure_times(self) -> tuple[float, ...]:
        return ()


class Loss(Risk):
    """V(0) − D(h) V(h) − what is paid until the horizon h, discounted.

    `md.Statistics` gives its value at risk and its expected shortfall.

    Example:
        >>> risk = md.Loss(horizon=0.04, drift=0.08)
    """

    kind: Literal["loss"] = "loss"
    horizon: Time = Field(description="the time of the loss in years, such as 0.04, or a date")
    drift: Annotated[PerAsset, per_asset(yearly(1))] | None = Field(
        default=None,
        description="the assets' yearly growth rate until then, such as 0.08, or none for r − q",
    )

    def levels(self, book: RiskBook, counts: InnerCounts, numerics: Numerics) -> LevelSampler:
        if not self.horizon:
            raise self.refusal("horizon", "so nothing can be lost. Give a later time.")
        if not book.market.maturity:
            raise self.refusal("horizon", "but nothing is held that pays after today. Add a trade.")
        time = min(self.horizon, max((x.maturity for x in book.trades), default=self.horizon))
        model = self._outer_model(book.market.model)
        valuation = Valuation.of(book, time, model, numerics, is_loss=True)
        return LossSampler(book, (valuation,), replace(counts, order=0))

    def _outer_model(self, model: PathModel) -> PathModel:
        if self.drift is None:
            return model
        if np.size(self.drift) not in (1, model.asset_count()):
            remedy = "Give one value for each asset, or one for all."
            raise self.refusal("drift", f"but there are {model.asset_count()} asset(s). {remedy}")
        if (outer := model.drifting(self.drift, self.horizon)) is None:
            remedy = "Remove it."
            raise self.refusal("drift", f"but the {model.kind} model has its own drift. {remedy}")
        return outer


def _read_times(value: Any) -> Times:
    """One bare number might be a count of times, or a time."""
    if not (is_list(value) or is_date(value)):
        raise ValueError("but must be a list")
    return Times.read(value, MOST_TIMES)


def _endings(held: Position) -> Doubles:
    """Two rows: the times at which a trade may end, and roughly how much of it ends at each."""
    times, chances = held.contract.endings(held.market)
    size = abs(held.quantity) * (held.contract.traits(held.market).scale or 1)
    return np.array([times, size * chances])


class CVA(Risk):
    """(1 − recovery) Σ P(default in (t(i−1), t(i)]) E[D(t(i)) max(V(t(i)), 0)].

    The expectations are the result's `exposure`. Default is independent of the market.

    Example:
        >>> risk = md.CVA(times=[0.25, 0.5, 0.75], hazard=0.02, recovery=0.4)
    """

    kind: Literal["cva"] = "cva"
    times: Annotated[tuple[float, ...], PlainValidator(_read_times)] = Field(
        description="the times of the exposures in years, such as [0.25, 0.5], or dates"
    )
    hazard: Annotated[Level, PlainValidator(read_level(Curve, yearly(1, least=0)))] = Field(
        description="the yearly rate of default, such as 0.02, or a curve {times, values} of its "
        "mean up to each time"
    )
    recovery: Annotated[float, PlainValidator(number(0, 1))] = Field(
        description="the share of an exposure that is recovered, such as 0.4"
    )

    def in_years(self, as_of: datetime.date | None, last: float = MOST_YEARS) -> Self:
        risk = super().in_years(as_of, last)
        knots = risk.hazard.times if isinstance(risk.hazard, Curve) else ()
        if risk._defaults(np.unique([*knots, 1.0])).min() < -1e-12:
            raise self.refusal(
                "hazard",
                "whose chance of survival rises with time. Each value is the mean rate up to its "
                "time, so value × time must not fall.",
            )
        return risk

    def cautions(self) -> Iterable[str]:
        return rate_cautions("risk.hazard", self.hazard, "chances of survival")

    def cautions_with(self, book: Portfolio) -> Iterable[str]:
        """A trade adds nothing for a default after the last time that comes before its end.

        Trades are weighed by their rough sizes, since their exposures are not yet known.
        """
        held, times = book.netted[0], np.array([0, *self.times])
        ends, sizes = np.hstack([_endings(one) for one in held])
        lasts = times[(np.searchsorted(times, ends / (1 + 1e-11)) - 1).clip(0)]
        whole, counted = (-sizes * np.expm1(-accrued(self.hazard, x)) for x in (ends, lasts))
        most = _LEFT_OUT_PLAINLY if times[-1] < 0.98 * ends.max() else _LEFT_OUT_UNSEEN
        if (left_out := whole - counted).sum() > most * whole.sum():
            worst = left_out.argmax()
            yield caution(
                "risk.times",
                f"the CVA leaves out roughly {left_out.sum() / whole.sum():.0%} of the exposure to "
                "default. A period counts at the value at its end, so a trade that ends at "
                f"{ends[worst]:.4g} years adds nothing after {lasts[worst]:.4g}. Give more times, "
                "with one just before each date on which a trade may end.",
            )

    def exposure_times(self) -> tuple[float, ...]:
        return self.times

    def levels(self, book: RiskBook, counts: InnerCounts, numerics: Numerics) -> LevelSampler:
        """Where time steps are refined too, inner samples go twice as fast: theirs is the larger
        bias."""
        model, alive = book.market.model, map(book.alive_after, self.times)
        valuations = tuple(
            Valuation.of(left, time, model, numerics, is_loss=False)
            for left, time in zip(alive, self.times, strict=True)
            if left.trades
        )
        book = book.alive_after(self.times[0])
        weights = (1 - self.recovery) * self._defaults(np.array(self.times)).clip(min=0)
        counts = replace(counts, order=1 if book.are_exact else 2)
        return ExposureSampler(book, valuations, counts, tuple(weights.tolist()))

    def _defaults(self, times: Doubles) -> Doubles:
        """The chance of default since the time before."""
        return np.diff(-np.expm1(-accrued(self.hazard, times)), prepend=0.0)
