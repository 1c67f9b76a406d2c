"""An unbiased estimate of E f(Z) for a standard normal vector Z, from a few values of f.

It is the stochastic spherical-radial rule of Genz and Monahan. In d dimensions, with a uniform
direction u and ρ² of the χ² law with d + 2 degrees of freedom,

    f(0) + d/ρ² × ((f(ρu) + f(−ρu)) / 2 − f(0))

has the mean E f(Z). Its average over d orthogonal directions is exact for every cubic, so it has
next to no noise over a short time step.
"""

import math
from collections.abc import Callable

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.exercise.loops import Counter, LoopTile

_MOST_DIRECTIONS = 12


def rule_size(factors: int) -> int:
    """The points of one rule, beside its centre."""
    return 2 * min(factors, _MOST_DIRECTIONS)


def expectation(
    tile: LoopTile, function: Callable[[Doubles], Doubles], factors: int, rules: int
) -> Doubles:
    """Record the average of `rules` independent estimates, for each path."""
    points = rule_size(factors)
    centre, total = function(tile.constant(0.0, factors)), tile.doubles()
    tile.copy(centre, total)
    frame, squares = tile.doubles(points // 2, factors), tile.doubles(points // 2)
    shocks = tile.doubles(factors)
    with tile.over(range(rules)):
        draws = tile.normals(points // 2, factors), tile.exponentials(points // 2)
        tile.do(_draw_frame, *draws, tile.doubles(), frame, squares)
        with tile.over(range(points)) as point:
            tile.do(_probe, point, frame, squares, shocks)
            share = factors / (points * rules)
            tile.do(_weigh, point, squares, share, function(shocks), centre, total)
    return total


@kernel
def _draw_frame(
    normals: Singles, exponentials: Singles, dot: Doubles, frame: Doubles, squares: Doubles
) -> None:
    """Orthonormal directions by Gram-Schmidt. A normal vector's length is independent of them."""
    directions, factors, width = frame.shape
    for j in range(directions):
        square, extra = squares[j], exponentials[j]
        for i in range(width):
            square[i] = 2.0 * extra[i] + 1e-12
        for f in range(factors):
            z, u = normals[j, f], frame[j, f]
            for i in range(width):
                u[i] = z[i] + 1e-30  # a draw of exactly 0 has no direction
                square[i] += u[i] * u[i]
        for k in range(j + 1):
            for i in range(width):
                dot[i] = 1e-300
            for f in range(factors):
                u, other = frame[j, f], frame[k, f]
                for i in range(width):
                    dot[i] += u[i] * other[i]
            for f in range(factors):
                u, other = frame[j, f], frame[k, f]
                if k < j:
                    for i in range(width):
                        u[i] -= dot[i] * other[i]
                else:
                    for i in range(width):
                        u[i] /= math.sqrt(dot[i])


@kernel
def _probe(point: Counter, frame: Doubles, squares: Doubles, shocks: Doubles) -> None:
    j = point[0] // 2
    for f in range(len(shocks)):
        u, square, out = frame[j, f], squares[j], shocks[f]
        if point[0] % 2:
            for i in range(out.size):
                out[i] = -out[i]
        else:
            for i in range(out.size):
                out[i] = u[i] * math.sqrt(square[i])


@kernel
def _weigh(
    point: Counter, squares: Doubles, share: float, value: Doubles, centre: Doubles, total: Doubles
) -> None:
    square = squares[point[0] // 2]
    for i in range(total.size):
        total[i] += share * (value[i] - centre[i]) / square[i]
