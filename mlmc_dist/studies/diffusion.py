"""Diffusion through a random medium: the solver of the example `diffusion`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

_MODES = np.arange(4)


def mean_pressure(level: int, inputs: NDArray[Any]) -> float:
    """The mean of u, where −∇·(a ∇u) = 1 in the unit square and u = 0 on its edge.

    ln a is a sum of 16 cosines, one for each input. The mesh has 8 · 2^level cells a side.
    """
    n = 8 * 2**level
    weights = inputs.reshape(4, 4) / (2 + _MODES[:, None] ** 2 + _MODES**2)
    nodes, middles = (
        np.cos(np.pi * np.outer(x / n, _MODES)) for x in (np.arange(1, n), np.arange(n) + 0.5)
    )
    a = np.exp(np.append(middles @ weights @ nodes.T, nodes @ weights @ middles.T))
    step, one = n * (sparse.eye(n, n - 1) - sparse.eye(n, n - 1, -1)), sparse.eye(n - 1)
    gradient = sparse.vstack([sparse.kron(step, one), sparse.kron(one, step)])
    stiffness = gradient.T @ sparse.diags(a) @ gradient
    return float(spsolve(stiffness.tocsc(), np.ones((n - 1) ** 2)).sum() / n**2)
