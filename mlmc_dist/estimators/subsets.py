"""The best levels and weights for a multilevel estimator, as a shortest path.

An estimator's variance × cost is the square of its difficulty, Σ √(V C) over its terms. So the
least difficult way to reach a level goes through the least difficult way to reach a coarser one.

With weights, a term is P(fine) − θ P(coarse), and θ multiplies all that lies beneath. A θ below 1
leaves a little more variance on the fine level, and takes much more off the coarse ones.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.levels import Level


class Route(NamedTuple):
    difficulty: float
    weights: Mapping[int, float]
    """The factor on each level's payoff, coarsest first. The finest has 1."""


def best_routes(
    pilots: Iterable[Level], cost: Callable[[Term], float], *, weighted: bool
) -> dict[int, Route]:
    """The best route to each level that the piloted terms reach."""
    routes: dict[int, Route] = {}
    for level in sorted(pilots, key=lambda one: one.term.fine):
        fine, coarse = level.term
        if coarse is None or coarse in routes:
            below = Route(0.0, {}) if coarse is None else routes[coarse]
            route = extend(below, level, cost(level.term), weighted=weighted)
            if fine not in routes or route.difficulty < routes[fine].difficulty:
                routes[fine] = route
    return routes


def extend(below: Route, level: Level, cost: float, *, weighted: bool) -> Route:
    theta = _best_weight(level, below.difficulty / math.sqrt(cost)) if weighted else 1.0
    difficulty = math.sqrt(level.weighted(1, theta).variance * cost) + theta * below.difficulty
    weights = {coarser: theta * weight for coarser, weight in below.weights.items()}
    return Route(difficulty, {**weights, level.term.fine: 1.0})


def _best_weight(level: Level, below: float) -> float:
    """The θ ≥ 0 that minimises sd(P(fine) − θ P(coarse)) + θ × `below`."""
    spread = level.moments.coarse.variance
    if level.is_thin or not spread > 0:
        return 1.0
    slope = level.covariance / spread
    if below * below >= spread:
        return 0.0
    residual = max(0.0, level.observed - slope * level.covariance)
    return max(0.0, 1 + slope - below * math.sqrt(residual / spread / (spread - below * below)))
