"""Local volatility: dS = (r − q) S dt + σ(t, S) S dW."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.cautions import caution
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import exp, positive_part
from mlmc_dist.finance.curves import Surface
from mlmc_dist.finance.models.base import per_asset
from mlmc_dist.finance.models.market_model import OwnMotions
from mlmc_dist.finance.models.traits import EULER, MILSTEIN, ModelTraits, Scheme
from mlmc_dist.finance.paths.dividends import ex_dividend
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments

_FAR_OUTSIDE = 10
_WIDTHS = 2.0 ** -np.arange(1, 20)  # of a feature, as shares of the price
_NEGLIGIBLE, _STRIKING = 1e-4, 1e-2  # shares of a year's variance, which features may hide
_USUAL_STEPS = 1000  # in a year, which a run may never reach unless it is made to


class LocalVolatility(OwnMotions):
    """A volatility that depends on time and on the price, for one asset or several.

    Example:
        >>> surface = {
        ...     "times": [0.25, 1],
        ...     "spots": [50, 100, 160],
        ...     "values": [[0.4, 0.24, 0.22], [0.34, 0.23, 0.2]],
        ... }
        >>> model = md.LocalVolatility(spot=100, rate=0.03, volatility=surface)
    """

    per_asset_keys: ClassVar = ("volatility",)

    kind: Literal["local"] = "local"
    volatility: Annotated[Surface | tuple[Surface, ...], per_asset(Surface.read)] = Field(
        description="a table {times, spots, values}, whose values have a row for each time"
    )

    def check(self) -> None:
        super().check()
        for spot, surface in zip(self.spots(), self.entries("volatility"), strict=True):
            low, high = surface.spots[0], surface.spots[-1]
            if low < high and not low / _FAR_OUTSIDE <= spot <= high * _FAR_OUTSIDE:
                remedy = "Give the surface's spots as prices, and not as shares of the spot."
                complaint = f"whose spots are far from model.spot, {spot:g}."
                raise self.refusal("volatility", f"{complaint} {remedy}")

    def cautions(self) -> Iterable[str]:
        yield from super().cautions()
        if (step := self._resolving_step(math.inf, _STRIKING)) * _USUAL_STEPS < 1:
            yield caution(
                "model.volatility",
                f"it has a notch, spike or zigzag that takes about {1 / step:.0e} steps a year to "
                "resolve. That makes a price expensive. Early exercise, risk, the papers' "
                "algorithms and runs of a fixed size leave its bias out of their errors. If it "
                "is noise, as from a floor on Dupire's variance, smooth the table.",
            )

    def knots(self) -> Sequence[float]:
        return [*super().knots(), *(t for one in self.entries("volatility") for t in one.times)]

    def start(self, scheme: Scheme) -> Doubles:
        return np.log(self.spots())

    def evolve(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        """The dividends are part of each step, since the next one's volatility depends on them."""
        return [self._asset(logs, noise, scheme, k) for k, logs in enumerate(state)]

    def declare(self, maturity: float) -> ModelTraits:
        typical, steepest = np.array(list(map(self._sizes, range(self.asset_count())))).T
        longest = 1 / max(1e-300, 4 * float(steepest.max()))

        def variances(times: Doubles) -> Doubles:
            return np.outer(times, typical**2)

        # A step across a kink of the surface errs by h, which leaves Milstein's scheme β = 3/2.
        traits = ModelTraits(
            (MILSTEIN.having(1.5, longest), EULER.having(1.0, longest)),
            resolving_step=self._resolving_step(maturity, _NEGLIGIBLE),
            volatility=float(typical.max()),
            least_volatility=min(np.min(one.values) for one in self.entries("volatility")),
            exposures=self.spots() * typical,
            parameters=frozenset(["spot", "growth", "volatility", "time"]),
        )
        traits = self.with_market_data(traits, maturity, self.lognormal_envelope(variances))
        return replace(traits, scales_until=0.0)

    def moved(self, parameter: str, asset: int, by: float) -> Self:
        if parameter != "volatility":
            return super().moved(parameter, asset, by)
        surfaces = self.entries("volatility")
        surfaces[asset] = replace(surfaces[asset], values=np.add(surfaces[asset].values, by))
        return self.model_copy(update={"volatility": tuple(surfaces)})

    def _sizes(self, asset: int) -> tuple[float, float]:
        """A typical volatility; and the largest of σ² and of σ ∂σ/∂ln S, which limit the step."""
        surface = self.entries("volatility")[asset]
        values, spots = np.array(surface.values), np.array(surface.spots)
        here = max(np.interp(self.spots()[asset], spots, row) for row in values)
        steep = abs(np.diff(values**2)) / np.diff(spots) * spots[1:] / 2
        return max(here, values.max() / 2), max(values.max() ** 2, steep.max(initial=0))

    def _resolving_step(self, maturity: float, share: float) -> float:
        return min(
            _resolving_step(one.spots, tuple(row), share)
            for one in self.entries("volatility")
            for row in one.values[: np.searchsorted(one.times, maturity) + 1]
        )

    def _asset(self, logs: Doubles, noise: Increments, scheme: Scheme, k: int) -> Path:
        tile, grid, surface = noise.tile, noise.grid, self.entries("volatility")[k]
        values, spots = np.array(surface.values), np.array(surface.spots)
        slopes = np.pad(np.diff(values) / np.diff(spots), [(0, 0), (1, 1)])
        kinks = np.pad(np.column_stack([values[:, 0], np.diff(slopes)]), [(0, 1), (0, 0)], "edge")
        place = np.interp(grid.times[1:] - grid.lengths / 2, surface.times, range(len(values)))
        reach = grid.roots if scheme == MILSTEIN else 0.0
        columns = self.growth(k, grid), grid.lengths, noise.unit, reach, place
        table = noise.by_step(*columns, self.dividends(k, grid))
        sigma, drift = tile.doubles(len(logs) - 1), tile.doubles()
        tile.do(_step, noise.shocks[k], table, spots, kinks, tile.doubles(2), logs, sigma, drift)
        return Path(tile, grid, logs, True, lambda: {k: sigma}, lambda: drift)


@functools.lru_cache(maxsize=1024)  # a book asks again for each maturity
def _resolving_step(prices: tuple[float, ...], row: tuple[float, ...], share: float) -> float:
    """The time step that moves the price by half the width of the narrowest feature which hides
    such a share of the variance.

    A long step averages σ² over a feature. The true path lingers where σ is low, and so takes the
    harmonic mean. They differ by about depth² / (σ inside × σ around), for the time spent there.

    A kink's depth below its chord halves with the chord. A narrower feature's depth does not.
    """
    spots, values = np.array(prices), np.array(row)
    if not (usual := float(np.median(values))) > 0 or len(spots) < 3:
        return math.inf
    reach = np.outer(_WIDTHS, spots)
    around = (np.interp(spots - reach, spots, values) + np.interp(spots + reach, spots, values)) / 2
    depths = abs(around - values)
    excess = np.maximum(depths[1:] - depths[:-1] / 2, 0)
    gaps = np.gradient(spots) / np.maximum(spots, spots[1])
    time_spent = np.minimum(gaps, _WIDTHS[1:, None]) / usual
    hidden = time_spent * excess**2 / np.maximum(values * around[1:], _NEGLIGIBLE * usual**2)
    narrow = _WIDTHS[1:][hidden.sum(axis=1) > share]
    return float(narrow.min(initial=math.inf) / 2 / usual) ** 2


@inline
def _look_up(spots: Doubles, kinks: Doubles, place: float, prices: Doubles, out: Doubles) -> None:
    """σ is its first value plus a ramp from each spot, which unlike a search is vectorised."""
    early, late, share = kinks[int(place)], kinks[int(place) + 1], place - int(place)
    first = early[0] + share * (late[0] - early[0])
    for i in range(out.size):
        out[i] = first
    for j in range(len(spots)):
        spot, last = spots[j], spots[-1]
        slope = early[j + 1] + share * (late[j + 1] - early[j + 1])
        for i in range(out.size):
            out[i] += slope * positive_part(min(prices[i], last) - spot)


@kernel
def _step(
    shocks: Singles,
    table: Doubles,
    spots: Doubles,
    kinks: Doubles,
    scratch: Doubles,
    logs: Doubles,
    volatility: Doubles,
    drift: Doubles,
) -> None:
    """In ln S. Milstein's term takes σ's change over one deviation for its derivative, so that the
    path is a continuous function of the spot even where the surface has a kink."""
    prices, beyond = scratch[0], scratch[1]
    for k in range(len(shocks)):
        z, x, after, sigma = shocks[k], logs[k], logs[k + 1], volatility[k]
        growth, h, unit, root = table[k, 0], table[k, 1], table[k, 2], table[k, 3]
        place, dividend = table[k, 4], table[k, 5]
        for i in range(x.size):
            prices[i] = exp(x[i])
        _look_up(spots, kinks, place, prices, sigma)
        for i in range(x.size):
            drift[i] = growth - sigma[i] * sigma[i] / 2
            after[i] = x[i] + drift[i] * h + sigma[i] * unit * z[i]
        if root:
            for i in range(x.size):
                prices[i] *= 1 + sigma[i] * root
            _look_up(spots, kinks, place, prices, beyond)
            half_per_root = 0.5 / root
            for i in range(x.size):
                after[i] += (beyond[i] - sigma[i]) * half_per_root * ((unit * z[i]) ** 2 - h)
        if dividend:
            for i in range(x.size):
                after[i] = ex_dividend(after[i], dividend)
