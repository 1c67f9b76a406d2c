"""Random solvers with skewed outputs: their means, on a budget too, and their statistics."""

import math

import numpy as np
from scipy.special import ndtr

import mlmc_dist as md
from benchmarks.distributions import NORMALS, Law
from benchmarks.random_kinds import Case, Draw


def shape(draw, jumps=True):
    """A rising function, which makes a skewed quantity of a standard normal."""
    sigma, power, edge = draw.between(0.3, 1.3), draw.between(2, 8), draw.rng.uniform(-1, 1.5)
    width = draw.between(0.01, 0.2)
    shapes = [
        lambda z: z,
        lambda z: np.exp(sigma * z),
        lambda z: -np.exp(-sigma * z),
        lambda z: ndtr(z) ** power,
        lambda z: -np.log(ndtr(-z)),  # exponential
        lambda z: ndtr(-z) ** (-1 / (3 + power)),  # Pareto
        lambda z: np.maximum(z - edge, 0),  # an atom at one end
        lambda z: z - 0.99 * np.clip(z, edge, edge + width),  # a spike
    ]
    return draw.one_of(*shapes, *[lambda z: 0.2 * z + (z > edge)] * jumps)


class Quantity:
    """On level l it is g(Z₀ + h (m + Z₁)), or g(Z₀) (1 + h (m + Z₁)), where h falls geometrically.

    The first has a known law on every level. The second has only a known mean.
    """

    def __init__(self, draw, is_listed, may_multiply=True):
        g, unit = shape(draw), draw.between(1e-3, 1e3)
        first, ratio, m = draw.between(0.01, 0.5), draw.one_of(2, 4), draw.rng.uniform(-1.5, 1.5)
        multiplies = may_multiply and draw.one_of(False, True)

        def on(level, z):
            error = first / ratio**level * (m + z[1])
            return unit * (g(z[0]) * (1 + error) if multiplies else g(z[0] + error))

        count, growth = draw.one_of(2, 3, 4, 5), draw.one_of(2, 4, 10)
        h = first / ratio ** (count - 1) if is_listed else 0
        if multiplies:
            self.law = Law.of(unit * g(NORMALS) * (1 + h * m))
        else:
            self.law = Law.of(unit * g(h * m + math.hypot(1, h) * NORMALS))
        self.on, self.spread = on, math.sqrt(self.law.variance())
        self.costs = [growth**level for level in range(count)]
        self.keys = {"costs": self.costs} if is_listed else {"cost_order": draw.one_of(1, 2, 3)}

    def solver(self):
        return md.Solver(function=self.on, inputs=2, **self.keys)

    def sampler(self):
        on = self.on

        def sample(fine, coarse, samples, rng):
            z = rng.standard_normal((2, samples))
            return on(fine, z), None if coarse is None else on(coarse, z)

        return md.Levels(sample=sample, batch=2**16, **self.keys)

    def mean(self, model, method):
        return Case(model, None, method, {"price": (self.law.mean(), 1e-4 * self.spread)})


def statistics(draw, law, fewest=100, most=10_000):
    """A `[statistics]` table and its answers. Each target is that of some independent samples."""
    spread, error = math.sqrt(law.variance()), draw.between(fewest, most) ** -0.5
    p = draw.one_of(0.05, 0.5, 0.9, 0.95, 0.99, draw.rng.uniform(0.02, 0.98))
    threshold = law.quantile(p) + 0.05 * spread * draw.rng.normal()
    slip = min(error * math.sqrt(p * (1 - p)), p / 4, (1 - p) / 4)
    width = max((law.quantile(p + slip) - law.quantile(p - slip)) / 2, error * spread)
    targets = {
        "variance": (None, 3 * error * spread**2, 1e-3 * spread**2),
        "exceedance": (threshold, slip, 2e-4),
        "quantile": (p, width, 1e-4 * spread),
        "shortfall": (p, 1.5 * width, 1e-4 * spread),
    }
    table, answers = {"rmse": {}}, {}
    for name in dict.fromkeys(draw.one_of(*targets) for _ in range(2)):
        at, table["rmse"][name], doubt = targets[name]
        table |= {name: True} if at is None else {f"{name}s": [at]}
        answers[name] = getattr(law, name)(at), doubt
    return {"statistics": table}, answers


def _to_a_target(draw, quantity, model, finest, **limit):
    """The target is a share of the spread, of which the first level may have far more."""
    first = quantity.on(0, draw.rng.standard_normal((2, 10_000))).std()
    rmse = max(quantity.spread, first) * draw.between(finest, 0.2)
    return quantity.mean(model, {"kind": draw.one_of("auto", "mlmc"), "rmse": rmse} | limit)


def solver_with_costs(draw):
    quantity = Quantity(draw, is_listed=True)
    return _to_a_target(draw, quantity, quantity.solver(), 0.05)


def solver_without_costs(draw):
    quantity = Quantity(draw, is_listed=False)
    return _to_a_target(draw, quantity, quantity.solver(), 0.05, max_cost=3e5)


def sampler_with_costs(draw):
    """It has a solver's estimator, and is quick enough for tight targets."""
    quantity = Quantity(draw, is_listed=True)
    return _to_a_target(draw, quantity, quantity.sampler(), 0.005)


def solver_of_a_vector(draw):
    """Its components are a skewed quantity, another of a smaller size, and their difference."""
    first, second = Quantity(draw, is_listed=True), Quantity(draw, is_listed=False)
    share = draw.between(0.01, 1) * first.spread / second.spread
    weights, finest = np.array([[1, 0], [0, share], [1, -share]]), len(first.costs) - 1

    def field(level, z):
        return weights @ [first.on(level, z), second.on(level if level < finest else 60, z[2:])]

    case = _to_a_target(draw, first, md.Solver(function=field, inputs=4, **first.keys), 0.1)
    means = weights @ [first.law.mean(), second.law.mean()]
    case.answers = {f"component {k}": (x, 1e-4 * first.spread) for k, x in enumerate(means)}
    return case


def solver_that_fails(draw):
    """On its largest outputs, from level 0 or 1 on. The answer is the mean of the others."""
    quantity, first = Quantity(draw, is_listed=True, may_multiply=False), draw.one_of(0, 1)
    on, law = quantity.on, quantity.law
    most = law.quantile(draw.rng.uniform(0.7, 0.97)) + 0.01 * quantity.spread

    def fragile(level, z):
        value = on(level, z)
        return math.nan if value > most and level >= first else value

    model = md.Solver(function=fragile, inputs=2, on_failure="skip", **quantity.keys)
    case, chances = (
        _to_a_target(draw, quantity, model, 0.05),
        np.diff(law.cdf) * (law.x[1:] <= most),
    )
    case.answers["price"] = np.average(law.x[1:], weights=chances), 1e-3 * quantity.spread
    return case


def _allowance(draw, quantity):
    """Enough for a pilot, which takes 8 samples or more on each level."""
    return sum(quantity.costs) * draw.between(40, 500)


def _model_within(quantity, cost):
    """A solver is called sample by sample, which takes too long for many."""
    return quantity.solver() if cost < 1500 else quantity.sampler()


def mean_within_max_cost(draw):
    quantity = Quantity(draw, is_listed=True)
    cost = _allowance(draw, quantity)
    method = {"kind": draw.one_of("auto", "mlmc"), "rmse": 1e-4 * quantity.spread, "max_cost": cost}
    return quantity.mean(_model_within(quantity, cost), method)


def mean_on_a_budget(draw):
    quantity = Quantity(draw, is_listed=True)
    cost = _allowance(draw, quantity)
    method = {"kind": "mlmc", "budget": cost, "finest_level": len(quantity.costs) - 1}
    return quantity.mean(_model_within(quantity, cost), method)


def statistics_within_max_cost(draw):
    quantity = Quantity(draw, is_listed=True, may_multiply=False)
    tables, answers = statistics(draw, quantity.law, 1e5, 1e6)
    return Case(
        quantity.sampler(), None, {"max_cost": 10 * _allowance(draw, quantity)}, answers, tables
    )


def statistics_of_a_sampler(draw):
    quantity = Quantity(draw, is_listed=False, may_multiply=False)
    quantity.keys = {}
    tables, answers = statistics(draw, quantity.law, 1000, 1e5)
    return Case(quantity.sampler(), None, {}, answers, tables)


def statistics_with_costs(draw):
    quantity = Quantity(draw, is_listed=True, may_multiply=False)
    tables, answers = statistics(draw, quantity.law)
    return Case(quantity.sampler(), None, {}, answers, tables)


def statistics_of_a_payoff(draw):
    draw = Draw(draw.rng, longest=3, most_volatile=0.4)
    forward = draw.spot * math.exp((draw.rate - draw.dividend) * draw.maturity)
    strike = forward * math.exp(draw.spread * draw.rng.uniform(-1.5, 1.5))
    prices = forward * np.exp(draw.spread * (draw.sign * NORMALS - draw.spread / 2))
    paid = math.exp(-draw.rate * draw.maturity) * np.maximum(draw.sign * (prices - strike), 0)
    tables, answers = statistics(draw, Law.of(paid), 1000, 1e5)
    method = {"scheme": draw.one_of("exact", "euler", "milstein")}
    return Case(draw.gbm(), draw.option("european", strike=strike), method, answers, tables)


SOLVERS = [
    solver_with_costs,
    solver_without_costs,
    sampler_with_costs,
    solver_of_a_vector,
    solver_that_fails,
]
BUDGETS = [mean_within_max_cost, mean_on_a_budget, statistics_within_max_cost]
STATISTICS = [statistics_of_a_sampler, statistics_with_costs, statistics_of_a_payoff]
