"""−(exp(W) u′)′ = 1 on (0, 1), with W Brownian, u(0) = 0 and u′(1) = 0. The quantity is u(1).

That is ∫ (1 − x) exp(−W) dx, which level l takes by trapezoids on 2^(l + 1) cells.
"""

import numpy as np

MEAN, VARIANCE = 0.5948850828, 0.0958427203


def tip(w):
    """From W at the cells' ends, by point and sample."""
    cells = len(w)
    return (0.5 + (1 - np.arange(1, cells + 1) / cells) @ np.exp(-w)) / cells


def sample(fine, coarse, samples, rng):
    cells = 2 ** (fine + 1)
    w = np.cumsum(rng.standard_normal((cells, samples)), axis=0) / np.sqrt(cells)
    step = 0 if coarse is None else 2 ** (fine - coarse)
    return tip(w), tip(w[step - 1 :: step]) if step else None
