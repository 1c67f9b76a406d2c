"""The prices that `random_jobs` draws. To add one, write a function and mark it `@kind`."""

import math
from dataclasses import dataclass, field

import numpy as np

import mlmc_dist as md
from benchmarks import exact

GREEKS = ("delta", "gamma", "vega", "rho")
KINDS = []


def kind(weight):
    """The function takes a Draw and returns a Case. It gets `weight` shares of the jobs."""

    def register(function):
        KINDS.extend([function] * weight)
        return function

    return register


@dataclass
class Case:
    model: object
    contract: object
    method: dict
    answers: dict = field(default_factory=dict)
    """By the names that `random_jobs.estimates` gives: an exact value, and its own error."""
    tables: dict = field(default_factory=dict)
    """The job's `statistics` and `risk`."""


class Draw:
    """Random terms for one job, of which about a third lie at an end of their range."""

    def __init__(self, rng, longest=30, most_volatile=1.5):
        self.rng = rng
        self.spot, self.maturity = self.between(1e-3, 1e6), self.between(1 / 365, longest)
        self.volatility = self.between(0.02, most_volatile)
        self.rate, self.dividend = rng.uniform(-0.02, 0.1), self.one_of(0, rng.uniform(0, 0.05))
        self.right = self.one_of("call", "put")

    def one_of(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        share = np.clip(self.rng.uniform(-0.25, 1.25), 0, 1)
        return float(low * (high / low) ** share)

    @property
    def spread(self):
        return self.volatility * math.sqrt(self.maturity)

    @property
    def sign(self):
        return 1 if self.right == "call" else -1

    @property
    def size(self):
        """Roughly the standard deviation of a payoff at the money."""
        return self.spot * min(self.spread, 2) * math.exp(-self.dividend * self.maturity)

    def gbm(self):
        keys = ("spot", "rate", "dividend", "volatility")
        return {"kind": "gbm", **{key: getattr(self, key) for key in keys}}

    def heston(self):
        theta, kappa = self.volatility**2, self.between(0.5, 8)
        xi = math.sqrt(2 * kappa * theta / self.between(0.7, 5))
        model = {"kind": "heston", "spot": self.spot, "rate": self.rate, "dividend": self.dividend}
        model |= {"v0": theta * self.between(0.5, 2), "theta": theta, "kappa": kappa, "xi": xi}
        return model | {"rho": self.rng.uniform(-0.9, 0)}

    def strike(self):
        """Near the forward price, where few paths cross it, or deep in the money."""
        rare = self.one_of(-1, 1) * self.rng.uniform(2.5, 4.5)
        move = self.one_of(self.rng.normal(), rare) * min(self.spread, 1)
        move = self.one_of(move, move, move, -0.7 * self.sign)
        return self.spot * math.exp((self.rate - self.dividend) * self.maturity + move)

    def option(self, name, **keys):
        terms = {"right": self.right, "strike": self.strike(), "maturity": self.maturity}
        return {"kind": name, **terms, **keys}

    def barrier(self, nearest=0.01):
        side = self.one_of("up", "down")
        deviations = self.one_of(self.between(nearest, 2.5), self.rng.uniform(2.5, 5))
        level = self.spot * math.exp(deviations * min(self.spread, 1) * (1 if side == "up" else -1))
        return self.option("barrier", barrier=level, knock=f"{side}-{self.one_of('in', 'out')}")

    def method(self, size=None, finest=1e-3, kinds=("auto", "auto", "mlmc", "mlqmc", "mc")):
        """Sobol points are asked for more, and standard Monte Carlo for less."""
        name = self.one_of(*kinds)
        finest *= {"auto": 0.3, "mc": 5}.get(name, 1)
        return {"kind": name, "rmse": (size or self.size) * self.between(finest, 0.03)}

    def priced(self, model, contract, method, greeks=GREEKS, room=math.inf):
        """With Greeks, half of the time."""
        greeks = self.one_of((), greeks)
        answers = {name: exact.greek(model, contract, name, room) for name in greeks}
        answers["price"] = exact.price(model, contract), 0.0
        return Case(model, contract, method | {"greeks": list(greeks)}, answers)


_ANY_METHOD = ("auto", "auto", "mlmc", "mlqmc", "mc", "unbiased")


@kind(3)
def european(draw):
    return draw.priced(draw.gbm(), draw.option("european"), draw.method(kinds=_ANY_METHOD))


@kind(2)
def digital(draw):
    contract = draw.option("digital", cash=draw.between(1e-3, 1e6))
    return draw.priced(draw.gbm(), contract, draw.method(contract["cash"] / 2))


@kind(2)
def geometric_asian(draw):
    dates = draw.one_of("continuous", 4, 12)
    contract = draw.option("asian", average="geometric", monitoring=dates)
    return draw.priced(draw.gbm(), contract, draw.method(kinds=_ANY_METHOD))


@kind(2)
def lookback(draw):
    contract = draw.option("lookback") | draw.one_of({}, {"strike": None})
    room = abs(math.log(contract["strike"] / draw.spot)) if contract["strike"] else math.inf
    return draw.priced(draw.gbm(), contract, draw.method(), room=room)


@kind(4)
def barrier(draw):
    contract = draw.barrier()
    room = abs(math.log(contract["barrier"] / draw.spot))
    return draw.priced(draw.gbm(), contract, draw.method(), room=room)


@kind(1)
def barrier_on_the_grid(draw):
    method = draw.method(finest=0.01, kinds=("auto", "mlmc"))
    method["treatment"] = draw.one_of("shifted", "plain")
    return draw.priced(draw.gbm(), draw.barrier(nearest=0.05), method, greeks=())


@kind(3)
def barrier_on_dates(draw):
    contract = draw.barrier() | {"monitoring": draw.one_of(1, 2, 5, 12)}
    return draw.priced(draw.gbm(), contract, draw.method(finest=3e-3))


@kind(1)
def exchange(draw):
    rho, other = draw.rng.uniform(-0.95, 0.95), draw.volatility * draw.rng.uniform(0.2, 1)
    model = draw.gbm() | {"spot": [draw.spot, draw.strike()], "correlation": [[1, rho], [rho, 1]]}
    model["volatility"] = [draw.volatility, other]
    contract = {"kind": "exchange", "maturity": draw.maturity}
    return draw.priced(model, contract, draw.method(max(model["spot"]) * draw.size / draw.spot), ())


@kind(2)
def merton(draw):
    jumps = {"intensity": draw.between(1e-3, 3), "jump_mean": draw.rng.uniform(-0.7, 0.1)}
    model = draw.gbm() | jumps | {"kind": "merton", "jump_std": draw.between(0.02, 0.3)}
    contract = draw.one_of(draw.option("european"), draw.option("digital", cash=draw.size))
    return draw.priced(model, contract, draw.method(finest=3e-3))


@kind(1)
def heston(draw):
    draw = Draw(draw.rng, longest=10, most_volatile=0.6)
    model = draw.heston()
    return draw.priced(model, draw.option("european"), draw.method(finest=5e-3), greeks=())


@kind(1)
def early_exercise(draw):
    contract = draw.one_of(draw.option("american"), draw.option("bermudan", dates=6))
    contract["strike"] = draw.spot * math.exp(draw.rng.normal() * min(draw.spread, 1))
    method = draw.method(finest=0.01, kinds=("auto",))
    method["steps"] = 32 if contract["kind"] == "american" else None
    answer = exact.price(draw.gbm(), contract), 1e-6 * draw.size  # by finite differences
    return Case(draw.gbm(), contract, method, {"price": answer})


def _window(draw):
    """A part of the life, at least a hundredth of it, and often its end."""
    width = draw.between(0.01, 0.5) * draw.rng.uniform(1, 1.1)
    start = draw.one_of(1 - width, draw.rng.uniform(0, 1 - width))
    return start * draw.maturity, (start + width) * draw.maturity


@kind(2)
def sde_with_a_step(draw):
    draw = Draw(draw.rng, longest=10, most_volatile=0.5)
    (start, end), sigma, rate = _window(draw), draw.volatility, draw.rate
    factor, push = draw.one_of((draw.between(0.3, 3), 0), (1, draw.rng.normal() * draw.spread))
    push /= draw.maturity
    model = md.SDE(
        spot=draw.spot,
        rate=rate,
        drift=lambda t, x: (rate + push * (start <= t < end)) * x,
        diffusion=lambda t, x: sigma * (factor if start <= t < end else 1) * x,
    )
    variance = sigma**2 * (draw.maturity + (factor**2 - 1) * (end - start))
    mean = math.log(draw.spot) + rate * draw.maturity + push * (end - start) - variance / 2
    contract = draw.option("european")
    value = exact.lognormal(mean, variance, contract["strike"], draw.sign)
    answers = {"price": (math.exp(-rate * draw.maturity) * value, 0.0)}
    return Case(model, contract, draw.method(finest=5e-3, kinds=_ANY_METHOD), answers)


@kind(1)
def mean_over_a_window(draw):
    draw = Draw(draw.rng, most_volatile=0.4)
    (start, end), strike, sign = _window(draw), draw.strike(), draw.sign

    def pay(t, x):
        seen = x[(start <= t) & (t <= end * (1 + 1e-12))]
        mean = np.log(seen if len(seen) else x[-1:]).mean(axis=0)
        return {"price": np.maximum(sign * (np.exp(mean) - strike), 0), "log": mean}

    growth = draw.rate - draw.dividend - draw.volatility**2 / 2
    mean = math.log(draw.spot) + growth * (start + end) / 2
    value = exact.lognormal(mean, draw.volatility**2 * (2 * start + end) / 3, strike, sign)
    discount = math.exp(-draw.rate * draw.maturity)
    contract = md.Payoff(function=pay, maturity=draw.maturity, extra_outputs=["log"])
    contract = contract.table() | draw.one_of({}, {"scale": draw.size})
    answers = {"price": (discount * value, 0.0), "log": (discount * mean, 0.0)}
    return Case(draw.gbm(), contract, draw.method(finest=5e-3, kinds=_ANY_METHOD), answers)


@kind(1)
def barrier_in_a_window(draw):
    draw = Draw(draw.rng, longest=10, most_volatile=0.4)
    terms, opening = draw.barrier(nearest=0.3), draw.maturity * (1 - draw.between(0.02, 0.9))
    terms["knock"] = terms["knock"].replace("-in", "-out")
    terms["strike"] = draw.spot * math.exp(-draw.sign * draw.between(0.1, 3) * draw.spread)
    side, sign = 1 if terms["knock"] == "up-out" else -1, draw.sign

    def pay(t, x):
        alive = (side * (x[t >= opening] - terms["barrier"]) < 0).all(axis=0)
        return alive * np.maximum(sign * (x[-1] - terms["strike"]), 0)

    answers = {"price": (exact.late_barrier(draw.gbm(), terms, opening), 0.0)}
    contract = md.Payoff(function=pay, maturity=draw.maturity)
    return Case(draw.gbm(), contract, draw.method(finest=0.02, kinds=("auto", "mlmc")), answers)


@kind(1)
def vasicek_bond(draw):
    speed, maturity, sigma = draw.between(0.1, 10), draw.between(1, 30), draw.between(0.005, 0.03)
    start, mean = draw.rng.uniform(0, 0.08, 2).tolist()
    model = md.SDE(
        spot=start,
        drift=lambda t, x: speed * (mean - x),
        diffusion=lambda t, x: sigma,
    )
    contract = md.Payoff(
        function=lambda t, x: np.exp(-np.diff(t) @ (x[1:] + x[:-1]) / 2), maturity=maturity
    )
    value = exact.vasicek_bond(speed, start, mean, sigma, maturity)
    method = draw.method(value / 10, finest=5e-3, kinds=_ANY_METHOD)
    return Case(model, contract, method, {"price": (value, 0.0)})
