"""Random jobs on curves, dividends and surfaces, and random structured products."""

import math

import numpy as np
from scipy.stats import norm

from benchmarks import exact
from benchmarks.random_kinds import Case, Draw

TRADES = []

_REACH = 9  # standard deviations


def trade(function):
    TRADES.append(function)
    return function


def _case(draw, model, contract, value, size=None, finest=2e-3):
    doubt = 1e-8 * (size or draw.size)
    return Case(model, contract, draw.method(size, finest), {"price": (float(value), doubt)})


def _dates(draw, most=6):
    """Uneven ones, of which the last may be the maturity."""
    shares = np.sort(draw.rng.uniform(0.01, 1, draw.rng.integers(1, most + 1)))
    return draw.maturity * shares / draw.one_of(1, shares[-1])


class _Curves:
    """A market of three curves, and their integrals up to any time."""

    def __init__(self, draw):
        times = draw.maturity * np.sort(draw.rng.uniform(0.02, 1.5, 3))
        lengths, uniform = np.diff(times, prepend=0), draw.rng.uniform
        slopes = {
            "rate": draw.rate + uniform(-0.02, 0.02, 3),
            "dividend": uniform(0, 0.04, 3),
            "volatility": (draw.volatility * uniform(0.2, 1.3, 3)) ** 2,
        }
        self._knots, self._slopes = np.append(0, times[:-1]), slopes
        self.model = {"kind": "gbm", "spot": draw.spot}
        for key, own in slopes.items():
            values = (np.cumsum(own * lengths) / times) ** (0.5 if key == "volatility" else 1)
            self.model[key] = {"times": times, "values": values}

    def total(self, key, times):
        later = (np.asarray(times)[..., None] - self._knots).clip(min=0)
        return later @ np.diff(self._slopes[key], prepend=0)

    def log_mean(self, times):
        growth = self.total("rate", times) - self.total("dividend", times)
        return math.log(self.model["spot"]) + growth - self.total("volatility", times) / 2

    def discount(self, times):
        return np.exp(-self.total("rate", times))


@trade
def seasoned_asian_on_curves(draw):
    curves, dates = _Curves(draw), _dates(draw)
    past = draw.spot * np.exp(draw.rng.normal(0, 0.3 * min(draw.spread, 1), draw.one_of(0, 3)))
    contract = draw.option("asian", average="geometric", monitoring=dates, past_fixings=past)
    count = len(dates) + len(past)
    mean = (curves.log_mean(dates).sum() + np.log(past).sum()) / count
    variance = curves.total("volatility", np.minimum.outer(dates, dates)).sum() / count**2
    value = exact.lognormal(mean, variance, contract["strike"], draw.sign)
    return _case(draw, curves.model, contract, curves.discount(draw.maturity) * value)


@trade
def forward_or_asset_digital_on_curves(draw):
    model = _Curves(draw).model
    forward = {"kind": "forward", "strike": draw.strike(), "maturity": draw.maturity}
    contract = draw.one_of(forward, draw.option("digital", pays="asset"))
    size = draw.size if contract is forward else contract["strike"]
    return _case(draw, model, contract, exact.price(model, contract), size)


@trade
def cliquet_on_curves(draw):
    curves, dates = _Curves(draw), _dates(draw)
    floor, cap = min(draw.spread, 0.9) * np.array([-draw.between(0.02, 1), draw.between(0.02, 1)])
    ends = np.append(0, dates)
    periods = np.diff([curves.log_mean(ends), curves.total("volatility", ends)]).T
    value = sum(
        floor + exact.lognormal(*one, 1 + floor, 1) - exact.lognormal(*one, 1 + cap, 1)
        for one in periods
    )
    contract = {"kind": "cliquet", "maturity": draw.maturity, "dates": dates, "floor": floor}
    contract |= {"cap": cap, "notional": draw.spot}
    value *= draw.spot * curves.discount(draw.maturity)
    return _case(draw, curves.model, contract, value, draw.spot * (cap - floor))


@trade
def autocall_on_curves(draw):
    """The density of the surviving ln W is carried from date to date by quadrature."""
    draw = Draw(draw.rng, longest=10, most_volatile=0.6)
    curves, count = _Curves(draw), draw.one_of(1, 2, 4)
    dates, spread = np.linspace(0, draw.maturity, count + 1), min(draw.spread, 1)
    trigger, level, protection = spread * draw.rng.uniform([-0.5, -2, -4.5], [2, -0.5, -0.5])
    coupon, value, x, mass = draw.between(0.001, 0.1), 0.0, np.zeros(1), np.ones(1)
    moves = np.diff([curves.log_mean(dates), curves.total("volatility", dates)]).T
    for date, (mean, variance) in zip(dates[1:], moves, strict=True):
        start, s = x + mean, math.sqrt(variance)
        called, earned = (norm.cdf((start - y) / s) for y in (trigger, level))
        paid = called + coupon * earned
        if date == draw.maturity:
            paid += norm.cdf((start - protection) / s) - called
            paid += np.exp(start + variance / 2) * norm.cdf((protection - start) / s - s)
        value += curves.discount(date) * mass @ paid
        later, weights = exact.nodes(
            start.min() - _REACH * s, min(trigger, start.max() + _REACH * s), 96
        )
        x, mass = later, weights * (norm.pdf(later[:, None], start, s) @ mass)
    levels = {"trigger": trigger, "coupon_level": level, "protection": protection}
    contract = {"kind": "autocall", "maturity": draw.maturity, "dates": count, "coupon": coupon}
    contract |= {key: math.exp(y) for key, y in levels.items()} | {"notional": draw.spot}
    return _case(draw, curves.model, contract, draw.spot * value, draw.spot * spread / 4)


@trade
def cash_dividend(draw):
    """The mean of the ordinary price just after the dividend."""
    draw = Draw(draw.rng, longest=10, most_volatile=0.6)
    time = draw.maturity * draw.rng.uniform(0.02, 0.8)
    amount, contract = draw.spot * draw.between(1e-3, 0.2), draw.option("european")
    growth, deviation = (
        draw.rate - draw.dividend - draw.volatility**2 / 2,
        draw.volatility * time**0.5,
    )
    z, weights = exact.nodes(-_REACH, _REACH + deviation, 48)
    prices = (draw.spot * np.exp(growth * time + deviation * z) - amount).clip(min=1e-200)
    left = draw.maturity - time
    terms = draw.volatility**2 * left, contract["strike"], draw.sign
    later = [exact.lognormal(mean, *terms) for mean in np.log(prices) + growth * left]
    value = math.exp(-draw.rate * draw.maturity) * (weights * norm.pdf(z)) @ later
    model = draw.gbm() | {"cash_dividends": {"times": [time], "values": [amount]}}
    return _case(draw, model, contract, value)


@trade
def double_barrier(draw):
    """The density between the barriers is a sum of images."""
    below, above = (min(draw.spread, 1) * draw.between(0.1, 4) for _ in range(2))
    contract = draw.option(
        "barrier", knock="double-out", barrier=draw.spot * np.exp([-below, above])
    )
    money = np.clip(math.log(contract["strike"] / draw.spot), -below, above)
    x, weights = exact.nodes(*((money, above) if draw.sign > 0 else (-below, money)), 24)
    variance = draw.spread**2
    drift = (draw.rate - draw.dividend) * draw.maturity - variance / 2
    images = 2 * (below + above) * np.arange(-40, 41)[:, None]
    exponents = (-((x + y + images) ** 2) / 2 + drift * x - drift**2 / 2 for y in (0, 2 * below))
    direct, reflected = (np.exp(one / variance).sum(axis=0) for one in exponents)
    paid = (
        draw.sign * (draw.spot * np.exp(x) - contract["strike"]) / math.sqrt(2 * math.pi * variance)
    )
    value = math.exp(-draw.rate * draw.maturity) * (weights * (direct - reflected)) @ paid
    return _case(draw, draw.gbm(), contract, value)


@trade
def touch_or_rebate(draw):
    """E exp(−r τ) over the first times τ at which the barrier is touched."""
    terms, amount, rate = draw.barrier(), draw.between(1e-3, 1e6), abs(draw.rate)
    side = 1 if terms["knock"].startswith("up") else -1
    distance = side * math.log(terms["barrier"] / draw.spot) / draw.spread
    drift = side * ((rate - draw.dividend) * draw.maturity / draw.spread - draw.spread / 2)

    def touch(interest):
        root = math.sqrt(drift**2 + 2 * interest)
        return sum(
            math.exp(distance * (drift - x) + norm.logcdf(x - distance)) for x in (root, -root)
        )

    contract, interest = terms | {"right": None, "strike": None}, rate * draw.maturity
    if terms["knock"].endswith("in"):
        contract, value = contract | {"cash": amount}, math.exp(-interest) * touch(0)
    else:
        contract, value = contract | {"cash": 0, "rebate": amount}, touch(interest)
    return _case(draw, draw.gbm() | {"rate": rate}, contract, amount * value, amount / 2)


@trade
def window_barrier(draw):
    draw = Draw(draw.rng, longest=10, most_volatile=0.6)
    terms, opening = draw.barrier(), draw.maturity * (1 - draw.between(0.02, 0.9))
    terms["knock"] = terms["knock"].replace("-in", "-out")
    value = exact.late_barrier(draw.gbm(), terms, opening)
    case = _case(draw, draw.gbm(), terms | {"window": [opening, draw.maturity]}, value)
    case.answers["price"] = value, 1e-5 * draw.size  # its integrand has a kink
    return case


@trade
def seasoned_lookback(draw):
    contract = draw.option("lookback") | draw.one_of({}, {"strike": None})
    side = draw.sign * (1 if contract["strike"] else -1)
    contract["extremum"] = draw.spot * math.exp(side * draw.between(0.01, 4) * min(draw.spread, 1))
    return _case(draw, draw.gbm(), contract, exact.price(draw.gbm(), contract))


@trade
def local_volatility(draw):
    """A surface that is flat in the spot, and has a kink in time."""
    draw = Draw(draw.rng, longest=10, most_volatile=0.6)
    times = draw.maturity * np.array([0, draw.rng.uniform(0.05, 0.95), 1])
    sigma = draw.volatility * draw.rng.uniform(0.3, 1.5, 3)
    variance = np.diff(times) @ (sigma[1:] ** 2 + sigma[1:] * sigma[:-1] + sigma[:-1] ** 2) / 3
    surface = {"times": times, "spots": [draw.spot], "values": sigma[:, None]}
    flat, contract = (
        draw.gbm() | {"volatility": (variance / draw.maturity) ** 0.5},
        draw.option("european"),
    )
    model = draw.gbm() | {"kind": "local", "volatility": surface}
    return _case(draw, model, contract, exact.price(flat, contract), finest=5e-3)


@trade
def bates(draw):
    draw = Draw(draw.rng, longest=5, most_volatile=0.6)
    theta, kappa = draw.volatility**2, draw.between(0.5, 8)
    model = draw.gbm() | {"kind": "bates", "volatility": None, "v0": theta, "theta": theta}
    model |= {"kappa": kappa, "xi": math.sqrt(2 * kappa * theta / draw.between(1, 5)), "rho": -0.5}
    model |= {"intensity": draw.between(0.01, 3), "jump_mean": draw.rng.uniform(-0.3, 0.05)}
    model, contract = model | {"jump_std": draw.between(0.02, 0.2)}, draw.option("european")
    return _case(draw, model, contract, exact.price(model, contract), finest=1e-2)
