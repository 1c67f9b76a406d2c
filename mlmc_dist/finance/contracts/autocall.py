"""The worst-of autocallable."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.cautions import caution
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.dates import MOST_DATES
from mlmc_dist.core.elementary import exp, normal_cdf, positive_part
from mlmc_dist.core.readers import flag, fraction, number, one_or_listed, show
from mlmc_dist.finance.contracts.base import TIE, Amount, Contract, Schedule
from mlmc_dist.finance.contracts.traits import ContractTraits, jumping
from mlmc_dist.finance.greeks.derivatives import LONG_MOVE, Pathwise
from mlmc_dist.finance.greeks.names import is_singular
from mlmc_dist.finance.greeks.recipes import Recipe, gamma_for_one_asset
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.models.base import PerAsset, per_asset
from mlmc_dist.finance.paths.conditioning import common_move

_MOST_DATES = 512  # with memory, a path's work grows like their square
_PERCENTAGES = 20, 200  # levels in this range are percentages without their sign
_HIGHEST_SHARES = {"protection": 1, "coupon_level": 2, "trigger": 2}  # that a term sheet would have
# Assets seldom part by more than these factors since a note was struck. The first is for one
# `initial` that they share, which is suspect in itself; the second finds a list out of order.
_FAR_APART = 1.4, 5
_LIKELY_STARTS = 0.05, 4  # of a spot over its initial price, if both are in the same unit
_Levels = Annotated[float | tuple[float, ...], PlainValidator(one_or_listed(number(0), MOST_DATES))]


class Autocall(Contract):
    """A note on W, the worst of the assets' prices as shares of their `initial` ones.

    On each date it pays the coupon if W ≥ `coupon_level`, and ends with the notional if W ≥
    `trigger`. At maturity it pays the notional if W ≥ `protection`, and else notional × W.

    Example:
        >>> contract = md.Autocall(
        ...     maturity=1, dates=4, notional=100, coupon=0.02, coupon_level=0.8, trigger=1,
        ...     protection=0.7, memory=True,
        ... )
    """

    treatments: ClassVar = ("bridge", "plain")
    for_the_past: ClassVar = "Give the dates that are left, and contract.initial."

    kind: Literal["autocall"] = "autocall"
    dates: Schedule = Field(
        description="the number of equally spaced observation dates, such as 8, or a list of them"
    )
    notional: Amount = Field(default=1.0, description="the amount that is repaid, such as 100")
    coupon: Annotated[
        float | tuple[float, ...], PlainValidator(one_or_listed(fraction(1, 0), MOST_DATES))
    ] = Field(description="one date's coupon as a share of the notional, such as 0.02, or a list")
    coupon_level: _Levels = Field(description="the W that earns a coupon, such as 0.8, or a list")
    trigger: _Levels = Field(description="the W that ends the note, such as 1, or a list by date")
    protection: Annotated[float, PlainValidator(number(0))] = Field(
        description="the W at maturity below which the notional is at risk, such as 0.65"
    )
    memory: Annotated[bool, PlainValidator(flag)] = Field(
        default=False, description="true if a coupon is paid with those that were missed"
    )
    initial: Annotated[PerAsset, per_asset(number(above=0))] | None = Field(
        default=None, description="each asset's initial price, or none for the spots"
    )

    def check(self) -> None:
        count = self.dates if isinstance(self.dates, int) else len(self.dates)
        if count > _MOST_DATES:
            raise self.refusal("dates", f"which is too many. Give at most {_MOST_DATES} dates.")
        for key in ("coupon", "coupon_level", "trigger"):
            if np.size(getattr(self, key)) not in (1, count):
                remedy = "Give one value for each date, or one for all."
                raise self.refusal(key, f"but there are {count} dates. {remedy}")
        for key in ("protection", "coupon_level", "trigger"):
            least, most = np.min(getattr(self, key)), np.max(getattr(self, key))
            if _PERCENTAGES[0] <= least <= most <= _PERCENTAGES[1]:
                remedy = f"For {least:g}%, write {least / 100:g}; for a level out of reach, 1e9."
                raise self.refusal(key, f"but is a share of the initial price. {remedy}")

    def check_with(self, market: Market) -> None:
        if self.initial is None and not market.spots.min() > 0:
            raise self.refusal("initial", "and the model has no spots above 0 to use. Give it.")
        if np.size(self.initial or 1) not in (1, market.assets):
            remedy = "Give one value for each asset, or one for all."
            raise self.refusal("initial", f"but the model has {market.assets} asset(s). {remedy}")

    def cautions_with(self, market: Market) -> Iterable[str]:
        spots = market.spots
        initial = np.full(market.assets, self.initial or spots)
        for key, highest in _HIGHEST_SHARES.items():
            for level in np.unique(getattr(self, key)):
                is_price = any((initial > 1) & (initial / 10 < level) & (level < 2 * initial))
                if level > highest and (is_price or _PERCENTAGES[0] <= level <= _PERCENTAGES[1]):
                    doubt = f"{level:g} is read as {level:g} times the initial price."
                    remedy = "Give a share, such as 0.65; or 1e9 for a level out of reach."
                    yield caution(f"contract.{key}", f"{doubt} {remedy}")
                    break
        if self.initial is not None and spots.min() > 0:
            shares = spots / initial
            low, high = shares.min(), shares.max()
            are_apart = high > low * _FAR_APART[np.size(self.initial) > 1]
            if are_apart or not _LIKELY_STARTS[0] < low <= high < _LIKELY_STARTS[1]:
                yield caution(
                    "contract.initial",
                    f"with {show(self.initial)}, the spots {show(spots.tolist())} are "
                    f"{show(shares.round(3).tolist())} times their initial prices. Give each "
                    "asset's own price when the note was struck.",
                )

    def struck_at_spot(self) -> str | None:
        return "initial" if self.initial is None else None

    def endings(self, market: Market) -> tuple[Doubles, Doubles]:
        """From a few fixed paths of ln W, taken as one random walk."""
        dates, spots = self.observations(), market.spots
        start = np.min(spots / (self.initial or spots)) if spots.min() > 0 else 1.0
        normals = np.random.default_rng(0).standard_normal((256, len(dates)))
        moves = market.volatility * np.sqrt(np.diff(dates, prepend=0)) * normals
        lasting = np.logical_and.accumulate(
            np.log(start) + moves.cumsum(axis=1) < _threshold(self.trigger), axis=1
        )
        return np.append(dates, self.maturity), -np.diff([1, *lasting.mean(axis=0), 0])

    def observations(self) -> Doubles:
        return self.dates_of(self.dates)

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        """Under the `bridge` treatment, their expectation over the first period's common move."""
        tile, market, dates = simulation.tile, simulation.market, self.observations()
        times = np.append(dates, self.maturity)
        logs = [path.as_logs(simulation.noise.correlation) for path in simulation.assets]
        move = deviation = tile.constant(0.0)
        if simulation.treatment == "bridge" and self._can_condition(market):
            move, deviation = common_move(logs, simulation.noise, dates[0])
        worst, amounts = tile.doubles(len(times)), tile.doubles(len(times))
        initial = np.log(np.full(market.assets, self.initial or market.spots))
        for k, path in enumerate(logs):
            tile.do(_lower, path.values, path.grid.rows(times), initial[k], k == 0, move, worst)
        terms = np.empty((len(dates), 3))
        terms[:, 0] = np.multiply(self.coupon, self.notional)
        terms[:, 1], terms[:, 2] = _threshold(self.coupon_level), _threshold(self.trigger)
        rest = float(_threshold(self.protection)), self.notional, self.memory
        tile.do(_pay, worst, deviation, terms, *rest, tile.doubles(4), amounts)
        return CashFlows(times, amounts)

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        scale = self.notional * (1 + float(np.max(self.coupon)) * len(self.observations()))
        traits = jumping(scale or None, unbounded=self.protection > 10, rotation=None)
        traits = replace(traits, worthless=not self.notional)
        if treatment != "bridge" or not self._can_condition(market):
            return traits
        return replace(traits, smoothed=True, variance_share=1.0, greeks=_smooth_greeks)

    def _can_condition(self, market: Market) -> bool:
        exposures = market.traits.exposures
        proportional = market.traits.scales_until > self.maturity
        diffuses = exposures is not None and exposures.min() > 0
        return bool(
            self.observations()[0] and diffuses and proportional and not is_singular(market)
        )


def _smooth_greeks(market: Market) -> Recipe:
    """One asset's spot moves the prices as the common move does, so the payoff is smooth in it."""
    return Recipe(Pathwise(), Pathwise(LONG_MOVE).gamma, gamma_for_one_asset(market))


def _threshold(level: float | tuple[float, ...]) -> Doubles:
    with np.errstate(divide="ignore"):
        threshold: Doubles = np.log(level) - TIE
    return threshold


@kernel
def _lower(
    values: Doubles, rows: Indices, initial: float, first: bool, move: Doubles, worst: Doubles
) -> None:
    """Lower ln W to this asset's, without the common move."""
    for k in range(len(rows)):
        x, out = values[rows[k]], worst[k]
        for i in range(out.size):
            own = x[i] - initial - move[i]
            out[i] = (
                out[i] if (out[i] <= own) & (not first) else own + (0.0 if first else 0 * out[i])
            )


@kernel
def _pay(
    worst: Doubles,
    deviation: Doubles,
    terms: Doubles,
    protection: float,
    notional: float,
    memory: bool,
    scratch: Doubles,
    amounts: Doubles,
) -> None:
    """ln W is `worst` + `deviation` × Z, and each event is a range of U = Φ(Z).

    The note is alive while U is below every trigger so far. A coupon is paid where U is above its
    threshold, and one that was missed where U is also below all the thresholds since. With no
    deviation, each threshold is 0 or 1.
    """
    unit, limit, alive, missed = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(unit.size):
        unit[i], limit[i], alive[i] = 1 / (deviation[i] + 1e-200), math.inf, 1.0
    for k in range(len(terms)):
        w, out, coupon, level, trigger = worst[k], amounts[k], terms[k, 0], terms[k, 1], terms[k, 2]
        for i in range(out.size):
            out[i] = normal_cdf((trigger - w[i]) * unit[i])
        for i in range(out.size):
            limit[i] = min(limit[i], (trigger - w[i]) * unit[i])
        for i in range(out.size):  # from here on the row of `worst` holds the coupon's threshold
            w[i] = normal_cdf((level - w[i]) * unit[i])
        for i in range(out.size):
            called, missed[i] = positive_part(alive[i] - out[i]), alive[i]
            out[i] = notional * called + coupon * positive_part(alive[i] - w[i])
            alive[i] -= called
        for j in range(k - 1, -1 if memory else k, -1):
            earlier, owed = worst[j], terms[j, 0]
            for i in range(out.size):
                missed[i] = min(missed[i], earlier[i])
                out[i] += owed * positive_part(missed[i] - w[i])
    w, out = worst[-1], amounts[-1]
    for i in range(out.size):
        limit[i] = min(limit[i], (protection - w[i]) * unit[i])
        out[i] = positive_part(alive[i] - normal_cdf(limit[i]))
    for i in range(out.size):
        below = exp(w[i] + deviation[i] ** 2 / 2) * normal_cdf(limit[i] - deviation[i])
        out[i] = notional * (out[i] + below)
