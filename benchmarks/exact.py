"""Exact answers that the package's own formulas do not give."""

import math

import numpy as np
from scipy.stats import norm

from mlmc_dist.finance.market import Market
from mlmc_dist.finance.reference import exact_price
from mlmc_dist.job.kinds import CONTRACTS, MODELS

_REACH = 8.5  # standard deviations


def formula(model, contract):
    """The package's own exact price, or None."""
    contract = CONTRACTS.read(contract)
    return exact_price(Market.of(MODELS.read(model), contract.maturity), contract)


def price(model, contract):
    if contract["kind"] == "barrier" and "monitoring" in contract:
        return _barrier_on_dates(model, contract)
    return formula(model, contract)


def greek(model, contract, kind, room=math.inf):
    """A Greek by Richardson's extrapolation of two differences, and a bound on its own error.

    `room` is the distance in ln S from the spot to the nearest kink in the price.
    """
    time = contract["maturity"]
    spread = min(model.get("volatility", 0.2) * math.sqrt(time), 1)
    key = {"vega": "volatility", "rho": "rate"}.get(kind, "spot")
    step = 0.01 * (spread / time if kind == "rho" else model[key])
    step *= min(spread, 20 * room) if key == "spot" else 1
    step = min(step, 0.01) if kind == "rho" else step

    def difference(move):
        up, down = (price(model | {key: model[key] + by}, contract) for by in (move, -move))
        if kind == "gamma":
            return (up - 2 * price(model, contract) + down) / move**2
        return (up - down) / (2 * move)

    wide, middle, narrow = (difference(step / 2**k) for k in range(3))
    best = (4 * narrow - middle) / 3
    return best, abs(best - (4 * middle - wide) / 3)


def lognormal(mean, variance, strike, sign):
    """E max(sign (S − K), 0), where ln S has this mean and variance."""
    d = (mean - math.log(strike)) / math.sqrt(variance)
    shares = math.exp(mean + variance / 2) * norm.cdf(sign * (d + math.sqrt(variance)))
    return sign * (shares - strike * norm.cdf(sign * d))


def vasicek_bond(speed, start, mean, volatility, maturity):
    duration = -math.expm1(-speed * maturity) / speed
    level = (mean - volatility**2 / (2 * speed**2)) * (duration - maturity)
    return math.exp(level - (volatility * duration) ** 2 / (4 * speed) - duration * start)


def late_barrier(model, contract, opening):
    """A knock-out that is watched from `opening` on: the mean of the ordinary one's price then."""
    sigma, rest = model["volatility"], contract | {"maturity": contract["maturity"] - opening}
    drift, spread = _log_growth(model) * opening, sigma * math.sqrt(opening)
    barrier = (math.log(contract["barrier"] / model["spot"]) - drift) / spread
    ends = (-_REACH, barrier) if contract["knock"] == "up-out" else (barrier, _REACH + spread)
    z, weights = nodes(*ends, panels=24)
    later = [price(model | {"spot": model["spot"] * math.exp(drift + spread * x)}, rest) for x in z]
    return math.exp(-model["rate"] * opening) * float((weights * norm.pdf(z)) @ later)


def _log_growth(model):
    return model["rate"] - model.get("dividend", 0) - model["volatility"] ** 2 / 2


def nodes(low, high, panels):
    x, w = np.polynomial.legendre.leggauss(12)
    edges = np.linspace(low, max(low, high), panels + 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def _barrier_on_dates(model, contract):
    """The density of the surviving ln(S / spot) is carried from date to date by quadrature."""
    dates, time, spot = contract["monitoring"], contract["maturity"], model["spot"]
    drift, step = _log_growth(model) * time / dates, model["volatility"] * math.sqrt(time / dates)
    barrier, strike = (math.log(contract[key] / spot) for key in ("barrier", "strike"))
    sign = 1 if contract["right"] == "call" else -1
    x, mass = np.zeros(1), np.ones(1)
    for k in range(1, dates + 1):
        spread = step * math.sqrt(k)
        low, high = k * drift - _REACH * spread, k * drift + (_REACH + spread) * spread
        is_up = contract["knock"].startswith("up")
        low, high = (low, min(high, barrier)) if is_up else (max(low, barrier), high)
        if k == dates:
            low, high = (max(low, strike), high) if sign > 0 else (low, min(high, strike))
        later, weights = nodes(low, high, panels=20)
        moves = (later[:, None] - x - drift) / step
        x, mass = later, weights * (np.exp(-(moves**2) / 2) @ mass) / step / math.sqrt(2 * math.pi)
    out = math.exp(-model["rate"] * time) * mass @ (sign * (spot * np.exp(x) - contract["strike"]))
    plain = {key: contract[key] for key in ("right", "strike", "maturity")} | {"kind": "european"}
    return float(out) if contract["knock"].endswith("out") else price(model, plain) - float(out)
