"""The exercise boundary of a fitted policy on one asset."""

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.finance.exercise.stopping import Stopping

BOUNDARY = "boundary"
"""Its name among a fit's arrays."""


def find_boundary(
    stopping: Stopping, prices: Doubles, margins: Doubles, rows: Indices | slice = np.s_[:]
) -> Doubles:
    """At these rows of the grid, the price nearest the strike at which exercise starts.

    `prices` rise along each date's row, and `margins` is what exercise gains there over waiting.
    The boundary is NaN at a date without exercise, and where it lies outside those prices.
    """
    if stopping.contract.right == "put":
        prices, margins = prices[:, ::-1], margins[:, ::-1]
    dates, first = np.arange(len(prices)), (margins > 0).argmax(axis=1)
    inside, outside = (dates, first), (dates, first - 1)
    with np.errstate(all="ignore"):
        share = margins[inside] / (margins[inside] - margins[outside])
        crossing = prices[inside] + share * (prices[outside] - prices[inside])
    boundary = np.where((first > 0) & (stopping.dates()[rows] > 0), crossing, np.nan)
    boundary[-1] = stopping.contract.strike
    return boundary
