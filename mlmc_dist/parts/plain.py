"""Prices by a route that reads no trait: Euler's steps on one fine grid, and no bridge."""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.terms import SOBOL, Batch, Series, Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.curves import Timed
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.finance.models.traits import EULER, ModelTraits
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile

_COARSE_STEPS, _SAMPLES = 32, 2**14


class Reference(NamedTuple):
    value: float
    std_error: float
    bias: float

    @classmethod
    def of(cls, prices: Doubles) -> Self:
        """At weak order ½ or more, the fine grid's bias is at most its distance from the coarse."""
        fine, coarse = prices
        std_error = fine.std(ddof=1) / math.sqrt(len(fine))
        return cls(fine.mean(), std_error, abs(fine.mean() - coarse.mean()))


def changed(part: Any, **keys: Any) -> Any:
    return type(part)(**{**part.table(), **keys})


class Plain:
    """A pair's price, and its Greeks by bumping the first asset on the same points."""

    def __init__(self, model: Any, contract: Any) -> None:
        self._model, self._contract = model, contract
        self._bumped = functools.cache(self._prices_after)

    def price(self) -> Reference:
        return Reference.of(self._bumped("spot", 0))

    def greek(self, kind: str, deviation: float = 0.2) -> Reference:
        """`deviation` is that of the log price, to which the bumps are short."""
        if kind == "theta":
            step = 0.025 * min(1, self._contract.maturity)
            return Reference.of((self._later(step) - self._later(-step)) / (2 * step))
        key = {"vega": "volatility", "rho": "rate"}.get(kind, "spot")
        step = min(deviation, 0.2) * (
            0.2 * np.ravel(self._model.spot)[0] if key == "spot" else 0.05
        )
        up, down = self._bumped(key, step), self._bumped(key, -step)
        if kind == "gamma":
            return Reference.of((up - 2 * self._bumped(key, 0) + down) / step**2)
        return Reference.of((up - down) / (2 * step))

    def _prices_after(self, key: str, by: float) -> Doubles:
        model = self._model
        if not by:
            return _prices(model, self._contract)
        now, assets = getattr(model, key), 1 if key == "rate" else np.size(model.spot)
        first, *rest = now if isinstance(now, tuple) else [now] * assets
        is_table = isinstance(first, Timed)
        first = first.table() | {"values": np.add(first.values, by)} if is_table else first + by
        return _prices(changed(model, **{key: [first, *rest] if rest else first}), self._contract)

    def _later(self, by: float) -> Doubles:
        """With every date where it is. It knows the keys of our own parts alone."""
        model, contract = self._model, self._contract

        def moved(times: Any) -> list[float]:
            return [time - by if time else 0 for time in times]

        if getattr(contract, "average", None) and contract.monitoring == "continuous":
            # Its average began at 0.
            contract = changed(contract, monitoring=(np.arange(16) + 0.5) / 16 * contract.maturity)
        dates = {"maturity": contract.maturity - by}
        for key in {"monitoring", "dates", "window"} & contract.table().keys():
            if (given := getattr(contract, key)) != "continuous":
                dates[key] = moved(contract.dates_of(given))
        tables = {key: getattr(model, key) for key in model.tables()}
        tables = {key: one.table() | {"times": moved(one.times)} for key, one in tables.items()}
        return _prices(changed(model, **tables), changed(contract, **dates), even_counts=True)


def _prices(model: Any, contract: Any, *, even_counts: bool = False) -> Doubles:
    """Of 32 randomisations of Sobol points, on the grid and on one with steps 4 times as long.

    With `even_counts`, a small move of the dates leaves each period its steps, and so its noise.
    """
    model, contract = model.in_years(None), contract.in_years(None)
    market = Market(model, contract.maturity, ModelTraits(), model.factor_correlation())
    dates = TimeGrid.through(contract.times(market))
    steps = max(_COARSE_STEPS, dates.steps)
    coarse = dates.refined(steps // dates.steps) if even_counts else dates.with_steps(steps)
    width = 2048 if model.is_interpreted() else 256
    tile = Tile(Batch(1, "plain", Series(Term(0), SOBOL), 0, _SAMPLES), width)
    noise = Noise(tile, coarse.refined(4), market.correlation)
    treatment, readers = "shifted" if "shifted" in contract.treatments else "plain", []
    for grid in (noise.grid, coarse):
        paths = model.simulate(noise, grid, EULER)
        flows = contract.cash_flows(Simulation(market, paths, noise, treatment))
        paid = market.present_value(tile, flows.dates, flows.amounts)
        readers.append(tile.measure_replicates(paid))
    tile.run()
    return np.array([read() for read in readers])
