"""Prices by a route that reads no trait: Euler's steps on one fine grid, and no bridge."""

import functools
import math

import numpy as np

from mlmc_dist.core.terms import SOBOL, Batch, Series, Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.curves import Timed
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.finance.models.traits import EULER, ModelTraits
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.tile import Tile
from tests.finance.conformance.parts import changed

STEPS, SAMPLES = 128, 2**14


def _prices(model, contract, even_counts=False):
    """Of 32 randomisations of Sobol points, on the grid and on one with steps 4 times as long.

    With `even_counts`, a small move of the dates leaves each period its steps, and so its noise.
    """
    model, contract = model.in_years(None), contract.in_years(None)
    market = Market(model, contract.maturity, ModelTraits(), model.factor_correlation())
    dates = TimeGrid.through(contract.times(market))
    coarse = (
        dates.refined(STEPS // 4 // dates.steps) if even_counts else dates.with_steps(STEPS // 4)
    )
    tile = Tile(Batch(1, "plain", Series(Term(0), SOBOL), 0, SAMPLES), 256)
    noise = Noise(tile, coarse.refined(4), market.correlation)
    treatment, readers = "shifted" if "shifted" in contract.treatments else "plain", []
    for grid in (noise.grid, coarse):
        paths = model.simulate(noise, grid, EULER)
        flows = contract.cash_flows(Simulation(market, paths, noise, treatment))
        paid = market.present_value(tile, flows.dates, flows.amounts)
        readers.append(tile.measure_replicates(paid))
    tile.run()
    return np.array([read() for read in readers])


_cached = functools.cache(_prices)


def _with_error(prices):
    """At weak order ½ or more, the fine grid's bias is at most its distance from the coarse."""
    fine, coarse = prices
    return fine.mean(), fine.std(ddof=1) / math.sqrt(len(fine)), abs(fine.mean() - coarse.mean())


def price(model, contract):
    """The price, its standard error, and a bound on its bias."""
    return _with_error(_cached(model, contract))


def _later(model, contract, by):
    """With every date where it is."""

    def moved(times):
        return [time - by if time else 0 for time in times]

    if getattr(contract, "average", None) and contract.monitoring == "continuous":  # it began at 0
        contract = changed(contract, monitoring=(np.arange(16) + 0.5) / 16 * contract.maturity)
    dates = {"maturity": contract.maturity - by}
    for key in {"monitoring", "dates", "window"} & contract.table().keys():
        if (given := getattr(contract, key)) != "continuous":
            dates[key] = moved(contract.dates_of(given))
    tables = {key: getattr(model, key) for key in model.tables()}
    tables = {key: one.table() | {"times": moved(one.times)} for key, one in tables.items()}
    return _cached(changed(model, **tables), changed(contract, **dates), True)


def greek(model, contract, kind):
    """Likewise, by bumping the first asset on the same points."""
    if kind == "theta":
        return _with_error(
            (_later(model, contract, 0.025) - _later(model, contract, -0.025)) / 0.05
        )
    key, step = {"vega": ("volatility", 0.01), "rho": ("rate", 0.01)}.get(kind, ("spot", None))
    now = getattr(model, key)
    step = step or 0.04 * np.ravel(now)[0]

    def at(by):
        if key == "rate":
            return _cached(changed(model, rate=now + by), contract)
        if isinstance(now, Timed):
            tables = [
                now.table() | {"values": np.add(now.values, by)},
                *[now] * model.asset_count(),
            ]
            return _cached(changed(model, **{key: tables[:-1]}), contract)
        values = np.full(model.asset_count(), now) + by * np.eye(model.asset_count())[0]
        return _cached(changed(model, **{key: values}), contract)

    if kind == "gamma":
        return _with_error((at(step) - 2 * at(0) + at(-step)) / step**2)
    return _with_error((at(step) - at(-step)) / (2 * step))
