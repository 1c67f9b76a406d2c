"""Plots of results. Each takes a dataset and, if you have them, matplotlib axes, and returns axes.

convergence  variance, mean, kurtosis and consistency by level      four axes
cost         samples by level, and ε²·cost against standard MC      two axes
sweep        a sweep's ranked variances, above each one's levels    two axes
cdf          the distribution of the quantity, with its band
vector       the mean of a vector, with its band
bounds       the lower and upper bounds of early exercise
boundary     the exercise boundary
exposures    the exposure profile of a CVA
curves       a grid's prices along one key, with error bands
surface      a grid's prices over two keys                          3D axes
"""

from mlmc_dist.results.plot.bands import cdf, vector
from mlmc_dist.results.plot.exercise import boundary, bounds
from mlmc_dist.results.plot.exposure import exposures
from mlmc_dist.results.plot.per_level import convergence, cost
from mlmc_dist.results.plot.prices import curves, surface
from mlmc_dist.results.plot.ranking import sweep

__all__ = [
    "boundary",
    "bounds",
    "cdf",
    "convergence",
    "cost",
    "curves",
    "exposures",
    "surface",
    "sweep",
    "vector",
]
