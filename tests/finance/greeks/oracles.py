"""Exact Greeks by differences of prices: from formulas, from quadrature, or from a PDE."""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.stats import norm

from benchmarks.exact import formula


def exact_price(model, contract):
    if contract["kind"] == "asian" and contract.get("average") != "geometric":
        return _arithmetic_asian(model, contract)
    if contract["kind"] == "barrier" and "monitoring" in contract:
        return _discrete_barrier(model, contract)
    if contract["kind"] == "lookback" and "monitoring" in contract:
        return _discrete_lookback(model, contract)
    return formula(model, contract)


def exact_greeks(model, contract, names, price=exact_price, step=2e-4):
    """`names` are as in a result: "delta", or "delta_2" for the second asset."""

    def greek(name):
        kind, _, number = name.partition("_")
        key = {"vega": "volatility", "rho": "rate"}.get(kind, "spot")
        values, k = np.atleast_1d(model[key]).astype(float), int(number or 1) - 1
        move = step * (0.2 if kind == "rho" else values[k])

        def at(times):
            moved = values + times * move * (np.arange(len(values)) == k)
            return price({**model, key: moved.tolist() if number else moved[0]}, contract)

        if kind == "gamma":
            return (at(1) - 2 * at(0) + at(-1)) / move**2
        return (at(1) - at(-1)) / (2 * move)

    return {name: greek(name) for name in names}


def _nodes(*edges, each=80):
    x, w = np.polynomial.legendre.leggauss(each)
    low, half = np.array(edges[:-1])[:, None], np.diff(edges)[:, None] / 2
    return (low + half * (x + 1)).ravel(), (half * w).ravel()


def _survivors(model, contract, edges):
    """ln(S / spot) at maturity, and its weights, for the paths within the edges at every date."""
    h, sigma = contract["maturity"] / contract["monitoring"], model["volatility"]
    drift = (model["rate"] - model.get("dividend", 0) - sigma**2 / 2) * h
    x, w = _nodes(*edges)

    def density(move):
        return np.exp(-((move - drift) ** 2) / (2 * sigma**2 * h)) / (
            sigma * math.sqrt(2 * np.pi * h)
        )

    step, mass = w[:, None] * density(x[:, None] - x), w * density(x)
    for _ in range(contract["monitoring"] - 1):
        mass = step @ mass
    return x, mass


def _discrete_barrier(model, contract):
    spot, reach = model["spot"], 8 * model["volatility"] * math.sqrt(contract["maturity"])
    barrier, strike = (math.log(contract[key] / spot) for key in ("barrier", "strike"))
    low, high = (barrier, reach) if contract["knock"].startswith("down") else (-reach, barrier)
    x, mass = _survivors(model, contract, [low, min(max(strike, low), high), high])
    sign = 1 if contract["right"] == "call" else -1
    paid = mass @ np.maximum(sign * (spot * np.exp(x) - contract["strike"]), 0)
    out = math.exp(-model["rate"] * contract["maturity"]) * paid
    plain = {key: contract[key] for key in ("right", "strike", "maturity")} | {"kind": "european"}
    return out if contract["knock"].endswith("out") else exact_price(model, plain) - out


def _discrete_lookback(model, contract):
    """A call on the maximum M, whose mean is an integral of the chance that M passes a level."""
    assert contract["right"] == "call"
    spot, strike = model["spot"], contract["strike"]
    reach = 8 * model["volatility"] * math.sqrt(contract["maturity"])
    levels, weights = _nodes(math.log(max(strike / spot, 1)), reach, each=24)
    passed = [1 - _survivors(model, contract, [-reach, level])[1].sum() for level in levels]
    paid = max(spot - strike, 0) + spot * (weights * np.exp(levels)) @ passed
    return math.exp(-model["rate"] * contract["maturity"]) * paid


def _arithmetic_asian(model, contract):
    """Vecer's (2002) equation, u_t + ½ σ² (z − shares(t))² u_zz = 0, by Crank-Nicolson."""
    rate, sigma, time, steps = model["rate"], model["volatility"], contract["maturity"], 240
    assert "dividend" not in model
    dt, z = time / steps, 0.1 * np.sinh(np.linspace(-4, 3.2, 901))
    dates = contract.get("monitoring")

    def shares(t):
        if dates is None:
            return -math.expm1(-rate * (time - t)) / (rate * time)
        times = time * np.arange(1, dates + 1) / dates
        return np.exp(-rate * (time - times[times > t])).sum() / dates

    sign, (before, after) = (
        1 if contract["right"] == "call" else -1,
        (np.diff(z)[:-1], np.diff(z)[1:]),
    )
    u = np.maximum(sign * z, 0)
    for k in range(steps - 1, -1, -1):
        rate_of = dt / 2 * sigma**2 * (z[1:-1] - shares((k + 0.5) * dt)) ** 2 / (before + after)
        bands = np.zeros((3, len(z)))
        bands[0, 2:], bands[2, :-2], bands[1] = -rate_of / after, -rate_of / before, 1
        bands[1, 1:-1] += rate_of / after + rate_of / before
        half = solve_banded((1, 1), bands, u)
        u = solve_banded((1, 1), bands, half) if k > steps - 3 else 2 * half - u  # damped at first
    start = shares(0) - math.exp(-rate * time) * contract["strike"] / model["spot"]
    return model["spot"] * float(CubicSpline(z, u)(start))


def two_asset_digital(model, contract):
    """A put on the maximum pays if both assets end below the strike."""
    assert (contract["right"], contract["underlying"]) == ("put", "max")
    time, rho, sigma = (
        contract["maturity"],
        model["correlation"][0][1],
        np.array(model["volatility"]),
    )
    gaps = (
        np.log(contract["strike"] / np.array(model["spot"])) - (model["rate"] - sigma**2 / 2) * time
    )
    a, b = gaps / sigma / math.sqrt(time)
    z, w = _nodes(-9, a)
    both = w @ (norm.pdf(z) * norm.cdf((b - rho * z) / math.sqrt(1 - rho**2)))
    return contract["cash"] * math.exp(-model["rate"] * time) * both
