"""What the built-in models of traded assets share: spots, dividends and curves."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.dates import Times
from mlmc_dist.core.readers import Ambiguous, is_list, number, yearly
from mlmc_dist.core.time_grid import SAME_TIME, TimeGrid
from mlmc_dist.finance.curves import (
    INSTANT,
    Curve,
    Dividends,
    Level,
    accrued,
    average,
    curve_knots,
    over_steps,
    rate_cautions,
    read_level,
    shifted,
)
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.models.base import Correlation, PathModel, PerAsset, per_asset
from mlmc_dist.finance.models.traits import Envelope, Markov, ModelTraits, Scheme
from mlmc_dist.finance.paths.dividends import pay_dividends
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments

_LOW = 5  # standard deviations


def _read_yield(value: Any) -> float:
    try:
        return yearly(1)(value)
    except Ambiguous:
        amount = number()(value)
        raise Ambiguous(
            f"which means a yield of {100 * amount:g}% a year. For an amount of cash, give "
            f"model.cash_dividends = {{times, values}}. For a yield of {amount:g}%, write "
            f'"{amount:g}%".'
        ) from None


def _read_dividends(value: Any) -> Dividends | float:
    """0 or an empty table stands for an asset that pays none."""
    if isinstance(value, Mapping) and all(is_list(x) and not len(x) for x in value.values()):
        return 0.0
    return 0.0 if value is None or (np.isscalar(value) and value == 0) else Dividends.read(value)


class MarketModel(PathModel):
    """A built-in model of traded assets under the risk-neutral measure."""

    per_asset_keys: ClassVar[tuple[str, ...]]

    spot: Annotated[PerAsset, per_asset(number(above=0))] = Field(
        description="the price now, such as 100, or a list with one for each asset"
    )
    dividend: Annotated[Level | tuple[Level, ...], per_asset(read_level(Curve, _read_yield))] = (
        Field(
            default=0.0,
            description="the yearly dividend yield as a fraction, such as 0.02, or a curve",
        )
    )
    cash_dividends: Annotated[Any, per_asset(_read_dividends)] = Field(
        default=None, description="a table {times, values} of the amounts by which the price drops"
    )

    def cautions(self) -> Iterable[str]:
        return [*super().cautions(), *rate_cautions("model.dividend", self.dividend)]

    def check(self) -> None:
        super().check()
        for key in self._keys_by_asset():
            if np.size(getattr(self, key)) not in (1, self.asset_count()):
                raise self.refusal(
                    key,
                    f"but model.spot gives {self.asset_count()} asset(s). "
                    "Give one value for each asset, or one for all.",
                )
        self.factor_correlation()

    def asset_count(self) -> int:
        return len(self.spot) if isinstance(self.spot, tuple) else 1

    def spots(self) -> Doubles:
        return self.each(self.spot)

    def factors_of(self, assets: Sequence[int]) -> tuple[int, ...] | None:
        """Each asset has as many as any other, which come by kind and then by asset."""
        count, whole = self.asset_count(), self.factor_correlation()
        if not self.is_declared() or "correlation" not in vars(self) or len(whole) % count:
            return None
        return tuple(first + k for first in range(0, len(whole), count) for k in assets)

    def of_assets(self, assets: Sequence[int]) -> Self:
        def chosen(key: str) -> Any:
            entries = self.entries(key)
            return tuple(entries[k] for k in assets) if len(assets) > 1 else entries[assets[0]]

        factors = self.factors_of(assets) or ()
        correlation = self.factor_correlation()[np.ix_(factors, factors)]
        correlated = np.count_nonzero(correlation) > len(factors)
        changes = {key: chosen(key) for key in ("spot", *self._keys_by_asset())}
        changes["names"] = tuple(self.asset_names()[k] for k in assets)
        changes["correlation"] = tuple(map(tuple, correlation.tolist())) if correlated else None
        return self.model_copy(update=changes)

    def _keys_by_asset(self) -> tuple[str, ...]:
        return "dividend", "cash_dividends", *self.per_asset_keys

    def each(self, value: PerAsset) -> Doubles:
        """A per-asset key of numbers, as one for each asset."""
        return np.full(self.asset_count(), value, np.float64)

    def entries(self, key: str) -> list[Any]:
        """Likewise for a key that may hold tables."""
        value = getattr(self, key)
        return list(value) if isinstance(value, tuple) else [value] * self.asset_count()

    def knots(self) -> Sequence[float]:
        drops = self.dividend_times(math.inf)
        curves = curve_knots(self.rate, *self.entries("dividend"))
        return [*curves, *drops, *(time - INSTANT for time in drops)]

    def evolve(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        paths = self.diffuse(state, noise, scheme)
        if not self.dividend_times(noise.grid.end):
            return paths
        return [
            pay_dividends(path.as_logs(noise.correlation), noise, self.dividends(k, noise.grid))
            for k, path in enumerate(paths)
        ]

    def diffuse(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        """`evolve` without cash dividends, for steps that are proportional to the price."""
        raise NotImplementedError(f"the {self.kind} model has neither diffuse nor evolve")

    def moved(self, parameter: str, asset: int, by: float) -> Self:
        """The spot moves in its logarithm, and the growth or the rate for all the assets."""
        if parameter == "rate":
            return self.model_copy(update={"rate": shifted(self.rate, by)})
        key = "dividend" if parameter == "growth" else parameter
        values = self.entries(key)
        if parameter == "growth":
            values = [shifted(one, -by) for one in values]
        else:
            now = values[asset]
            values[asset] = now * math.exp(by) if parameter == "spot" else shifted(now, by)
        return self.model_copy(update={key: tuple(values)})

    def drifting(self, drift: PerAsset, until: float) -> Self:
        """Its yield until then is r − `drift`, which it steps as any other curve."""

        def yields(own: Level, growth: float) -> Curve:
            knots = np.unique([*curve_knots(self.rate, own), until])
            times = np.append(knots[knots > 0], knots[-1] + 1)
            early = times.clip(max=until)
            total = (
                self.interest(early) - growth * early + accrued(own, times) - accrued(own, early)
            )
            return Curve(Times(times.tolist()), tuple((total / times).tolist()))

        curves = map(yields, self.entries("dividend"), self.each(drift).tolist())
        return self.model_copy(update={"dividend": tuple(curves)})

    def growth(self, asset: int, grid: TimeGrid) -> Doubles | float:
        """r − q over each step."""
        return over_steps(self.rate, grid) - over_steps(self.entries("dividend")[asset], grid)

    def average_growth(self, maturity: float) -> Doubles:
        yields = np.array([average(one, maturity) for one in self.entries("dividend")])
        growth: Doubles = average(self.rate, maturity) - yields
        return growth

    def dividend_times(self, end: float) -> list[float]:
        paying = (one for one in self.entries("cash_dividends") if one)
        return sorted({time for one in paying for time in one.up_to(end)[0].tolist()})

    def dividends(self, asset: int, grid: TimeGrid) -> Doubles:
        """The cash that is paid at the end of each step."""
        amounts = np.zeros(grid.steps)
        if paid := self.entries("cash_dividends")[asset]:
            times, values = paid.up_to(grid.end)
            np.add.at(amounts, grid.rows(times) - 1, values)
        return amounts

    def yields(self, times: Doubles) -> Doubles:
        """∫ q dt by time and asset, with cash dividends as shares of the forward price."""
        total = np.column_stack([accrued(one, times) for one in self.entries("dividend")])
        for k, paid in enumerate(self.entries("cash_dividends")):
            if paid:
                dates, amounts = paid.up_to(math.inf)
                carry = accrued(self.entries("dividend")[k], dates) - self.interest(dates)
                gone = np.append(0, np.cumsum(amounts * np.exp(carry))) / self.spots()[k]
                shares = 3 * np.tanh(-np.log1p(-gone.clip(max=0.999)) / 3) + 1e-9 * gone
                total[:, k] += shares[np.searchsorted(dates, times * (1 + SAME_TIME), "right")]
        return total

    def log_forwards(self, times: Doubles) -> Doubles:
        """Roughly, by time and asset."""
        logs: Doubles = np.log(self.spots()) + self.interest(times)[:, None] - self.yields(times)
        return logs

    def lognormal_envelope(self, variances: Callable[[Doubles], Doubles]) -> Envelope:
        return functools.partial(_lognormal_envelope, self, variances)

    def drift_rate(self, volatility: Doubles, maturity: float) -> float:
        """Steps a year that keep Euler's error in the drift, μ²Th/2, well within σ√T."""
        mu = abs(self.average_growth(maturity))
        deviation = (volatility * maturity**0.5).clip(min=1e-4)
        return float(np.maximum(4 * mu, 5 * mu**2 * maturity / deviation).max())

    def _may_vanish(self, volatility: float, maturity: float) -> bool:
        """Whether an asset's dividends so far ever reach a low quantile of its price."""
        for k, paid in enumerate(self.entries("cash_dividends")):
            if paid:
                times, amounts = paid.up_to(maturity)
                growth = self.interest(times) - accrued(self.entries("dividend")[k], times)
                spread = volatility * np.sqrt(times)
                low = self.spots()[k] * np.exp(growth.clip(max=0) - spread * (_LOW + spread / 2))
                if (amounts.cumsum() >= low).any():
                    return True
        return False

    def with_market_data(
        self, traits: ModelTraits, maturity: float, envelope: Envelope
    ) -> ModelTraits:
        """Adds what is true of every built-in diffusion, and takes off what dividends spoil."""
        drops = self.dividend_times(maturity)
        flat = not (drops or curve_knots(self.rate, *self.entries("dividend")))
        return replace(
            traits,
            weak_order=1.0,
            smooth_in_time=True,
            takes_tables=True,
            positive=True,
            may_vanish=self._may_vanish(traits.volatility or 0.0, maturity),
            continuous=True,
            drops=tuple(drops),
            exact_knots=(*(traits.exact_knots or ()), *drops),
            scales_until=min(drops, default=math.inf),
            markov=Markov(envelope, self.yields),
            law=Law() if drops else traits.law,
            black_scholes=traits.black_scholes if flat else None,
        )


def _lognormal_envelope(
    model: MarketModel, variances: Callable[[Doubles], Doubles], times: Doubles
) -> tuple[Doubles, Doubles]:
    total = variances(times)
    return model.log_forwards(times) - total / 2, np.sqrt(total)


class OwnMotions(MarketModel):
    """Assets that each diffuse with one Brownian motion of their own."""

    volatility: Any
    correlation: Correlation | None = Field(
        default=None,
        description="a matrix with a row for each asset, such as [[1, 0.5], [0.5, 1]], or none for "
        "independent assets",
    )

    def factor_correlation(self) -> Doubles:
        return self.checked_correlation(self.asset_count(), "a row and a column for each asset")
