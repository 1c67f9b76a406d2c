import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from mlmc_dist.core.moments import Moments, TermMoments
from mlmc_dist.core.terms import telescope
from mlmc_dist.estimators.budget import subsets
from mlmc_dist.estimators.level_choice import all_terms, best_subsets
from mlmc_dist.estimators.variance import Level


def problem(seed, finest):
    """Random payoffs on each level, their pilots, and random costs."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.3, 0.9) ** np.arange(finest + 1) * rng.uniform(0.1, 1, finest + 1)
    payoffs = np.cumsum(sizes[:, None] * rng.normal(size=(finest + 1, 200)), axis=0)
    payoffs *= rng.uniform(0.8, 1.2, (finest + 1, 1))
    pilots, costs = [], {}
    for term in all_terms(range(finest + 1)):
        fine, coarse = payoffs[term.fine], 0 if term.coarse is None else payoffs[term.coarse]
        sides = TermMoments(*(Moments.of(x + 0 * fine) for x in (fine - coarse, fine, coarse)))
        pilots.append(Level(term, 1, sides, sides.correction.mean, sides.correction.variance, 0))
        costs[term] = 2**term.fine * rng.uniform(1, 2)
    return payoffs, pilots, costs


def difficulty(payoffs, costs, levels, weights):
    scaled = [0, *(weight * payoffs[k] for k, weight in zip(levels, weights, strict=True))]
    spreads = (np.std(scaled[k + 1] - scaled[k], ddof=1) for k in range(len(levels)))
    return sum(
        x * math.sqrt(costs[term]) for x, term in zip(spreads, telescope(levels), strict=True)
    )


def every_subset(finest):
    return [levels for coarsest in range(finest + 1) for levels in subsets(coarsest, finest)]


@given(st.integers(0, 10**6), st.integers(0, 7))
def test_the_shortest_path_is_what_an_exhaustive_search_finds(seed, finest):
    payoffs, pilots, costs = problem(seed, finest)
    subset = best_subsets(pilots, costs.get, weighted=False)[finest]
    found = {x: difficulty(payoffs, costs, x, [1] * len(x)) for x in every_subset(finest)}
    assert tuple(subset.weights) == min(found, key=found.get)
    assert subset.difficulty == pytest.approx(min(found.values()))


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_no_subset_with_numerically_optimised_weights_does_better(seed, finest):
    payoffs, pilots, costs = problem(seed, finest)
    subset = best_subsets(pilots, costs.get, weighted=True)[finest]
    ours = difficulty(payoffs, costs, list(subset.weights), subset.weights.values())
    assert ours == pytest.approx(subset.difficulty)
    for levels in every_subset(finest)[:-1]:
        start, search = (
            np.ones(len(levels) - 1),
            lambda w, x: difficulty(payoffs, costs, x, [*w, 1]),
        )
        assert optimize.minimize(search, start, (levels,)).fun > ours * (1 - 1e-6)
