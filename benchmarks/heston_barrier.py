"""Knock-out options under Heston's model by finite differences, to check simulation against.

python -m benchmarks.heston_barrier
"""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu

from benchmarks.cases import HESTON


def knock_out(model, contract):
    """By Richardson's extrapolation of two grids, with its distance from the finer one."""
    coarse, fine = (_on_grid(model, contract, size) for size in (2, 4))
    return fine + (fine - coarse) / 3, abs(fine - coarse) / 3


def _derivatives(x):
    """First and second, on an uneven grid. The first is one-sided at the ends."""
    first = np.gradient(np.eye(len(x)), x, axis=0, edge_order=2)
    before, after = np.diff(x)[:-1], np.diff(x)[1:]
    left, right = (2 / (step * (before + after)) for step in (before, after))
    bands = np.append(left, 0), np.pad(-left - right, 1), np.append(0, right)
    return sparse.csr_array(first), sparse.diags_array(bands, offsets=(-1, 0, 1))


def _on_grid(model, contract, size):
    """Crank-Nicolson after four implicit half steps (Rannacher), in x = ln S and v."""
    rate, time, strike = model["rate"], contract["maturity"], contract["strike"]
    kappa, theta, xi, rho = (model[key] for key in ("kappa", "theta", "xi", "rho"))
    side, barrier = (1 if contract["knock"] == "up-out" else -1), math.log(contract["barrier"])
    x = np.sort(barrier - side * 0.05 * np.sinh(np.linspace(0, 4.8, 60 * size + 1)))
    v = 0.01 * np.sinh(np.linspace(0, 6, 20 * size + 1))
    (dx, dxx), (dv, dvv) = _derivatives(x), _derivatives(v)
    by, all_x, all_v = sparse.diags_array, sparse.eye_array(len(x)), sparse.eye_array(len(v))
    generator = (
        sparse.kron(dxx - dx, by(v / 2))
        + sparse.kron((rate - model.get("dividend", 0)) * dx - rate * all_x, all_v)
        + sparse.kron(dx, by(rho * xi * v) @ dv)
        + sparse.kron(all_x, by(xi**2 * v / 2) @ dvv + by(kappa * (theta - v)) @ dv)
    )
    inside = np.repeat(np.pad(np.ones(len(x) - 2), 1), len(v))  # the far end keeps its payoff
    half_step = by(inside) @ generator * (time / (80 * size))
    cells = x + np.outer(np.linspace(-0.5, 0.5, 33)[1::2], np.gradient(x))  # to average the kink
    sign = 1 if contract["right"] == "call" else -1
    paid = np.maximum(sign * (np.exp(cells) - strike), 0).mean(axis=0)
    paid[-1 if side > 0 else 0] = 0
    value = np.repeat(paid, len(v))
    solve = splu(sparse.csc_array(sparse.eye_array(len(value)) - half_step)).solve
    for step in range(40 * size):
        value = solve(solve(value)) if step < 2 else 2 * solve(value) - value
    spline = RectBivariateSpline(x, v, value.reshape(len(x), len(v)))
    return spline(math.log(model["spot"]), model["v0"]).item()


if __name__ == "__main__":
    for name, case in HESTON.items():
        if case["contract"]["kind"] == "barrier":
            print("{}: {:.5f} ± {:.5f}".format(name, *knock_out(case["model"], case["contract"])))
