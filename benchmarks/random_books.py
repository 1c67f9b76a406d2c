"""Random books, their losses and their CVA, and random nested expectations."""

import math

import numpy as np
from scipy.special import ndtr

import mlmc_dist as md
from benchmarks import exact, risk_cases
from benchmarks.distributions import CHANCES, NORMALS, Law
from benchmarks.random_kinds import Case, Draw
from benchmarks.random_solvers import shape, statistics


def _trade(draw, kinds):
    """On any part of the draw's life. Some are held in far greater numbers than the others."""
    draw.right, kind = draw.one_of("call", "put"), draw.one_of(*kinds)
    keys = {"digital": {"cash": draw.size}, "asian": {"average": "geometric", "monitoring": 4}}
    contract = draw.barrier(0.1) if kind == "barrier" else draw.option(kind, **keys.get(kind, {}))
    contract["maturity"] *= draw.one_of(1, draw.rng.uniform(0.3, 1))
    return draw.one_of(-1, 1) * draw.between(1, 30), contract


def _book(draw, model, held, finest=3e-3):
    """`held` has each trade's quantity, its table, and the exact price of one unit."""
    trades = [{"id": f"T{k}", "quantity": x, **table} for k, (x, table, _) in enumerate(held)]
    answers = {f"T{k}": (price, 1e-8 * draw.size) for k, (*_, price) in enumerate(held)}
    largest = draw.size * max(abs(x) for x, *_ in held)
    answers["price"] = sum(x * price for x, _, price in held), 1e-8 * largest
    method = draw.method(largest, finest, kinds=("auto", "auto", "mlmc"))
    method |= draw.one_of({}, {"output_rmse": draw.size * draw.between(2 * finest, 0.05)})
    return Case(model, {"kind": "book", "trades": trades}, method, answers)


def _priced(draw, model, kinds, **keys):
    trades = [_trade(draw, kinds) for _ in range(draw.one_of(2, 3, 5))]
    return [(x, contract | keys, exact.price(model, contract)) for x, contract in trades]


_ANY_TRADE = ("european", "digital", "asian", "barrier", "lookback")


def book_on_two_assets(draw):
    draw, rho = Draw(draw.rng, longest=10, most_volatile=0.6), draw.rng.uniform(-0.95, 0.95)
    volatilities = [draw.volatility, draw.volatility * draw.rng.uniform(0.3, 1)]
    held = []
    for asset, volatility in enumerate(volatilities, 1):
        held += _priced(draw, draw.gbm() | {"volatility": volatility}, _ANY_TRADE, asset=asset)
    model = draw.gbm() | {"spot": [draw.spot] * 2, "volatility": volatilities}
    return _book(draw, model | {"correlation": [[1, rho], [rho, 1]]}, held)


def hedged_book(draw):
    """Each trade less a European, so that the total is made by the few paths where they differ."""
    draw, held = Draw(draw.rng, longest=10, most_volatile=0.6), []
    for quantity, contract, price in _priced(draw, draw.gbm(), ("european", "barrier")):
        hedge = {key: contract[key] for key in ("right", "strike", "maturity")} | {
            "kind": "european"
        }
        hedge["strike"] *= draw.one_of(1, math.exp(0.05 * draw.spread))
        held += [(quantity, contract, price), (-quantity, hedge, exact.price(draw.gbm(), hedge))]
    return _book(draw, draw.gbm(), held)


def book_with_jumps(draw):
    draw = Draw(draw.rng, longest=10, most_volatile=0.6)
    jumps = {"intensity": draw.between(1e-3, 3), "jump_mean": draw.rng.uniform(-0.7, 0.1)}
    model = draw.gbm() | jumps | {"kind": "merton", "jump_std": draw.between(0.02, 0.3)}
    return _book(draw, model, _priced(draw, model, ("european", "digital")), finest=0.01)


def book_under_heston(draw):
    draw = Draw(draw.rng, longest=5, most_volatile=0.6)
    model = draw.heston()
    return _book(draw, model, _priced(draw, model, ("european",)), finest=0.01)


def _worth(draw, trades, time, growth=None):
    """D(t) V(t) at each of NORMALS, by Black's formulas."""
    carry, sigma = draw.rate - draw.dividend, draw.volatility
    drift = (carry if growth is None else growth) - sigma**2 / 2
    spots, total = draw.spot * np.exp(drift * time + sigma * math.sqrt(time) * NORMALS), 0.0
    for trade in (x for x in trades if x["maturity"] > time):
        left, sign = trade["maturity"] - time, 1 if trade["right"] == "call" else -1
        forward, variance = spots * math.exp(carry * left), sigma**2 * left
        if trade["kind"] == "digital":
            d = (np.log(forward / trade["strike"]) - variance / 2) / math.sqrt(variance)
            value = trade["cash"] * ndtr(sign * d)
        else:
            value = risk_cases.black(forward, trade["strike"], variance, sign)
        total += trade["quantity"] * math.exp(-draw.rate * trade["maturity"]) * value
    return total


def _options(draw):
    """The first is long and near the money, so that there is a risk to measure."""
    others = (_trade(draw, ("european", "digital")) for _ in range(draw.one_of(1, 2, 3)))
    forward = draw.spot * math.exp((draw.rate - draw.dividend) * draw.maturity)
    first = draw.between(3, 30), draw.option("european", strike=forward)
    return [{"quantity": x, **contract} for x, contract in (first, *others)]


def _inner_paths(draw):
    return {"formulas": draw.one_of(False, False, True)}


def loss_of_options(draw):
    draw = Draw(draw.rng, longest=3, most_volatile=0.4)
    trades, growth = _options(draw), draw.rate + draw.volatility * draw.rng.uniform(-0.3, 0.3)
    horizon = min(x["maturity"] for x in trades) * draw.between(0.1, 0.9)
    losses = _worth(draw, trades, 0) - _worth(draw, trades, horizon, growth)
    tables, answers = statistics(draw, Law.of(losses), most=2000)
    tables["risk"] = {"kind": "loss", "horizon": horizon, "drift": growth} | _inner_paths(draw)
    return Case(draw.gbm(), {"kind": "book", "trades": trades}, {}, answers, tables)


def loss_of_exotics(draw):
    horizon, growth = draw.rng.uniform(0.02, 0.24), draw.rng.uniform(-0.1, 0.1)
    (now, weights), (later, chances) = (
        risk_cases.values(horizon, drift, points=201) for drift in (risk_cases.RATE, growth)
    )
    tables, answers = statistics(draw, Law.of(now @ weights - later, chances), most=2000)
    tables["risk"] = {"kind": "loss", "horizon": horizon, "drift": growth} | _inner_paths(draw)
    return Case(risk_cases.MODEL, risk_cases.BOOK, {}, answers, tables)


def _cva(draw, model, book, times, worth):
    """`worth` gives the values of D(t) V(t), and their chances."""
    hazard, recovery, found = (
        draw.between(0.005, 0.3),
        draw.rng.uniform(0, 0.8),
        list(map(worth, times)),
    )
    size = max(math.sqrt(chances @ values**2) for values, chances in found)
    exposures = [chances @ np.maximum(values, 0) for values, chances in found]
    weights = (1 - recovery) * -np.diff(np.exp(-hazard * np.append(0, times)))
    answers = {f"exposure {k}": (x, 1e-4 * size) for k, x in enumerate(exposures)}
    answers["price"] = weights @ exposures, 1e-4 * size * weights.sum()
    risk = {"kind": "cva", "times": times, "hazard": hazard, "recovery": recovery}
    method = {"rmse": size * weights.sum() * draw.between(0.005, 0.05)}
    return Case(model, book, method, answers, {"risk": risk | _inner_paths(draw)})


def cva_of_options(draw):
    draw = Draw(draw.rng, longest=10, most_volatile=0.4)
    trades, times = _options(draw), np.sort(draw.rng.uniform(0.02, 0.98, 3)) * draw.maturity
    book = {"kind": "book", "trades": trades}
    return _cva(draw, draw.gbm(), book, times, lambda t: (_worth(draw, trades, t), CHANCES))


def cva_of_exotics(draw):
    times = np.sort(draw.rng.uniform(0.02, 0.74, 2))
    model, book = risk_cases.MODEL, risk_cases.BOOK
    return _cva(draw, model, book, times, lambda t: risk_cases.values(t, points=301))


def _nested(draw):
    """The keys of a model whose inner noise is normal or skewed, and E[inner | scenario]."""
    g, skew = shape(draw, jumps=False), draw.one_of(0, draw.between(0.3, 1))
    noise = math.sqrt(Law.of(g(NORMALS)).variance()) * draw.between(0.3, 3)

    def inner(scenarios, samples, rng):
        z = rng.standard_normal((len(scenarios), samples))
        return g(scenarios)[:, None] + noise * (
            np.expm1(skew * z - skew**2 / 2) / skew if skew else z
        )

    return {"outer": risk_cases.normals, "inner": inner}, Law.of(g(NORMALS))


def nested_mean(draw):
    keys, law = _nested(draw)
    strike, spread = law.quantile(draw.rng.uniform(0.1, 0.97)), math.sqrt(law.variance())
    model = md.Nested(**keys, function=lambda x: np.maximum(x - strike, 0))
    method = {"rmse": spread * draw.between(0.01, 0.05)}
    return Case(model, None, method, {"price": (law.beyond(strike), 1e-4 * spread)})


def nested_statistics(draw):
    keys, law = _nested(draw)
    tables, answers = statistics(draw, law, most=1000)
    return Case(md.Nested(**keys), None, {}, answers, tables)


BOOKS = [book_on_two_assets, hedged_book, book_with_jumps, book_under_heston]
RISK = [
    loss_of_options,
    loss_of_exotics,
    cva_of_options,
    cva_of_exotics,
    nested_mean,
    nested_statistics,
]
