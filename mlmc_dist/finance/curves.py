"""Market data that depends on time: curves, cash dividends and surfaces."""

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.cautions import caution
from mlmc_dist.core.dates import Times
from mlmc_dist.core.readers import Ambiguous, Reader, amount, fold, listed, number, show, yearly
from mlmc_dist.core.time_grid import TimeGrid

MOST_POINTS = 4096
MOST_SURFACE_POINTS = 256
"""Along each of its two sides."""

INSTANT = 1e-8
"""A cash dividend has a step of its own, so many years long. So bridges, and exercise just before
it, see the price on both sides of the drop."""

_LISTS = {
    "times": "a list of years or of dates",
    "values": "a list with an entry for each time",
    "spots": "a list of prices",
}
_RATE, _VOLATILITY = yearly(1), yearly(5, least=0)
_LIKELY_RATES = -0.2, 0.5  # beyond these, a discount factor or a percentage is likelier


@dataclass(frozen=True)
class Timed:
    """A table `{times, values}`, with a value for each time."""

    most: ClassVar[int] = MOST_POINTS

    times: Times
    values: tuple[Any, ...]

    @classmethod
    def read(cls, given: Any) -> Self:
        keys = [one.name for one in fields(cls)]
        table = given.table() if isinstance(given, Timed) else given
        table = {fold(str(k)): v for k, v in table.items()} if isinstance(table, Mapping) else {}
        if set(table) != set(keys):
            other = ' For a surface, set model.kind = "local".' * ("spots" in table.keys() - keys)
            raise Ambiguous(f"but must be a table with just the keys {', '.join(keys)}.{other}")
        readers = {"times": lambda times: Times.read(times, cls.most), **cls.readers()}
        found = cls(**{key: _within(key, table[key], readers[key]) for key in keys})
        if len(found.values) != len(found.times):
            raise Ambiguous(
                f"which has {len(found.times)} times and {len(found.values)} values. "
                f"Give one {'row ' * isinstance(found.values[0], tuple)}for each time."
            )
        found.check()
        return found

    @classmethod
    def readers(cls) -> dict[str, Reader[Any]]:
        raise NotImplementedError

    def check(self) -> None:
        """Raise a ValueError if the keys do not fit together. The times may still be dates."""

    def in_years(self, as_of: datetime.date | None) -> Any:
        return replace(self, times=_within("times", self.times, lambda x: x.in_years(as_of)))

    def table(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def __str__(self) -> str:
        return show(self.table())


def _within(key: str, value: Any, read: Reader[Any]) -> Any:
    try:
        return read(value)
    except ValueError as error:
        remedy = "" if isinstance(error, Ambiguous) else f". Give {_LISTS[key]}."
        raise Ambiguous(f"where {key} is {show(value)}, {error}{remedy}") from None


@dataclass(frozen=True)
class Curve(Timed):
    """Zero rates. r·t is linear between the times, from 0 at time 0, and its last slope goes on."""

    power: ClassVar[int] = 1

    @classmethod
    def readers(cls) -> dict[str, Reader[Any]]:
        return {"values": listed(_RATE, cls.most)}

    def in_years(self, as_of: datetime.date | None) -> "float | Curve":
        """A flat curve is its one value."""
        curve: Curve = super().in_years(as_of)
        return curve if len(set(curve.values[not curve.times[0] :])) > 1 else curve.values[-1]

    def total(self, times: Doubles) -> Doubles:
        """r·t, or σ²·t."""
        knots, totals = self._points()
        k = np.searchsorted(knots, times).clip(1, len(knots) - 1)
        slopes = np.diff(totals) / np.diff(knots)
        result: Doubles = totals[k - 1] + slopes[k - 1] * (times - knots[k - 1])
        return result

    def _points(self) -> tuple[Doubles, Doubles]:
        times, values = np.array(self.times), np.array(self.values)
        return np.append(0, times[times > 0]), np.append(0, (values**self.power * times)[times > 0])


@dataclass(frozen=True)
class VolatilityCurve(Curve):
    """Implied volatilities. σ²·t is linear in the same way."""

    power: ClassVar = 2

    @classmethod
    def readers(cls) -> dict[str, Reader[Any]]:
        return {"values": listed(_VOLATILITY, cls.most)}

    def in_years(self, as_of: datetime.date | None) -> "float | Curve":
        curve = super().in_years(as_of)
        totals = np.square(curve.values) * curve.times if isinstance(curve, Curve) else np.ones(1)
        for k in np.flatnonzero(totals[1:] < totals[:-1] * (1 - 1e-12))[:1].tolist():
            least = (
                self.values[k + 1] * math.sqrt(totals[k] / totals[k + 1]) if totals[k + 1] else 0
            )
            raise Ambiguous(
                f"where the total variance σ²·t falls from {totals[k]:.4g} at entry {k + 1} to "
                f"{totals[k + 1]:.4g} at entry {k + 2}, which no volatility can give. "
                f"Raise entry {k + 2}{f' to {least:.4g} or more' if least else ''}."
            )
        return curve


Level = float | Curve
"""A rate or a volatility: one number, or a curve."""


def read_level(curve: type[Curve], constant: Reader[float]) -> Callable[[Any], Level]:
    return lambda x: curve.read(x) if isinstance(x, Mapping | Timed) else constant(x)


def rate_cautions(
    key: str, given: Level | tuple[Level, ...], factors: str = "discount factors"
) -> Iterator[str]:
    """For a yearly rate, or one for each asset. `factors` is the name of exp(−rate × time)."""
    levels = given if isinstance(given, tuple) else [given]
    rates = [x for one in levels for x in (one.values if isinstance(one, Curve) else [one])]
    for rate in [x for x in rates if not _LIKELY_RATES[0] < x < _LIKELY_RATES[1]][:1]:
        yield caution(
            key,
            f"{rate:g} is read as a rate of {100 * rate:g}% a year. For {rate:g}%, write "
            f"{rate / 100:g}." + f" For {factors}, give −ln(value) / time." * (rate > 0),
        )


def accrued(level: Level, times: Doubles, power: int = 1) -> Doubles:
    """∫ r dt up to each time; with a `power` of 2, ∫ σ² dt."""
    return level.total(times) if isinstance(level, Curve) else level**power * times


def over_steps(level: Level, grid: TimeGrid) -> Doubles | float:
    """The mean rate, or the root mean square volatility, over each step."""
    if not isinstance(level, Curve):
        return level
    mean: Doubles = np.diff(level.total(grid.times)) / grid.lengths.clip(min=1e-300)
    return mean if level.power == 1 else np.sqrt(mean.clip(min=0))


def average(level: Level, time: float) -> float:
    """The zero rate, or the implied volatility, up to a time."""
    if not isinstance(level, Curve):
        return level
    return float(np.ravel(over_steps(level, TimeGrid.through([time or 1e-9])))[0])


def shifted(level: Level, by: float) -> Level:
    """With all its values moved together."""
    if isinstance(level, Curve):
        return replace(level, values=tuple(value + by for value in level.values))
    return level + by


def curve_knots(*levels: Level) -> list[float]:
    """Where a slope changes. The last one goes on."""
    return [time for level in levels if isinstance(level, Curve) for time in level.times[:-1]]


@dataclass(frozen=True)
class Dividends(Timed):
    """The price drops by each amount at its time, but not below 0."""

    @classmethod
    def readers(cls) -> dict[str, Reader[Any]]:
        return {"values": listed(amount, cls.most)}

    def in_years(self, as_of: datetime.date | None) -> "Dividends":
        paid: Dividends = super().in_years(as_of)
        if paid.times[0] < 2 * INSTANT:
            raise Ambiguous(
                "where entry 1 of times is today, so the spot may or may not hold it still. "
                "Remove it, and give the spot without it."
            )
        return paid

    def up_to(self, end: float) -> tuple[Doubles, Doubles]:
        """The times and amounts of those that matter."""
        times, amounts = np.array(self.times), np.array(self.values)
        kept = (amounts > 0) & (times <= end * (1 + 1e-12))
        return times[kept].clip(max=end), amounts[kept]


@dataclass(frozen=True)
class Surface(Timed):
    """Volatilities by time and then spot: bilinear, and flat outside."""

    most: ClassVar = MOST_SURFACE_POINTS

    spots: tuple[float, ...]

    @classmethod
    def readers(cls) -> dict[str, Reader[Any]]:
        row = listed(_VOLATILITY, cls.most)
        return {"values": listed(row, cls.most), "spots": listed(number(0), cls.most)}

    def check(self) -> None:
        for k in np.flatnonzero(np.diff(self.spots) <= 0)[:1].tolist():
            raise Ambiguous(
                f"where entry {k + 2} of spots, {show(self.spots[k + 1])}, is not above entry "
                f"{k + 1}. Give each spot once, in rising order."
            )
        for k, row in enumerate(self.values, 1):
            if len(row) != len(self.spots):
                raise Ambiguous(
                    f"where entry {k} of values has {len(row)} numbers, and there are "
                    f"{len(self.spots)} spots. Give a row for each time, with one for each spot."
                )
