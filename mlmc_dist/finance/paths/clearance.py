"""How far a path may tilt before it touches a barrier.

The price's own noise, given all else, is a Brownian motion on the clock of its variance. Moving its
end by z moves the log price by z τ, where τ runs from 0 to 1 on that clock. With each step's
extremum drawn, the path stays clear for z up to some limit. A payoff's expectation over the end is
then in closed form. It changes gently with the path, where a chance of survival on a fine grid
nearly jumps, so the Lévy areas between two grids cost no more than they do for a call.
"""

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import root
from mlmc_dist.finance.paths.bridge import adapted_bridge
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Noise

_FAR = 1e6


def clear_until(path: Path, noise: Noise, barrier: float, sign: float, window: Doubles) -> Doubles:
    """By path, the final log price at which it would just touch a barrier above (`sign` 1) or
    below (−1) within the window."""
    tile, grid, parts = noise.tile, noise.grid, path.parts
    whole, pieces = adapted_bridge(path, noise)
    clock, room = tile.doubles(grid.steps + 1), tile.doubles()
    tile.do(_clock, path.own_loading(0), grid.lengths, clock)
    first, last = map(int, grid.rows(window))
    terms = first, last, barrier, sign
    given = whole.values, whole.volatility, noise.depths, grid.lengths, clock, *terms, room
    tile.do(_least_room, *given)
    if parts and pieces:
        tile.do(_room_of_pieces, *pieces, parts.jumps.depths(), clock, *terms, room)
    return weighted_sum(tile, [(1, path.values[-1]), (sign, room)])


@inline
def _room(near: float, far: float, early: float, late: float, reach: float) -> float:
    """A bridge at distances d and d′ stays clear while d d′ > b² h E / 2 (Giles 2008, eq. 6). This
    is the smaller z at which (near − z early) (far − z late) comes down to that `reach`."""
    first, second = near * late, far * early
    both, gap = first + second, first - second
    apart = float(root(gap * gap + 4 * early * late * reach))
    above = 2 * (near * far - reach) if both > 0.0 else both - apart
    below = both + apart if both > 0.0 else 2 * early * late
    return above / below


@kernel
def _clock(volatility: Doubles, lengths: Doubles, clock: Doubles) -> None:
    """∫ b² dt at each fine time. It starts just above 0, so that no step is beyond all tilting."""
    group = len(lengths) // len(volatility)
    clock[0, :] = 1e-14
    for k in range(len(lengths)):
        b, before, after, h = volatility[k // group], clock[k], clock[k + 1], lengths[k]
        for i in range(b.size):
            after[i] = before[i] + h * b[i] * b[i]


@kernel
def _least_room(
    values: Doubles,
    volatility: Doubles,
    depths: Singles,
    lengths: Doubles,
    clock: Doubles,
    first: int,
    last: int,
    barrier: float,
    sign: float,
    out: Doubles,
) -> None:
    group, total = len(depths) // len(volatility), clock[-1]
    for i in range(out.size):
        out[i] = _FAR
    for k in range(first, last):
        before, after, b, depth = values[k], values[k + 1], volatility[k // group], depths[k]
        early, late, half_step = clock[k], clock[k + 1], lengths[k] / 2
        for i in range(out.size):
            near, far = sign * (barrier - before[i]), sign * (barrier - after[i])
            room = total[i] * _room(
                near, far, early[i], late[i], half_step * b[i] * b[i] * depth[i]
            )
            out[i] = room if room < out[i] else out[i]


@kernel
def _room_of_pieces(
    found: Indices,
    owners: Indices,
    steps: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
    depths: Singles,
    clock: Doubles,
    first: int,
    last: int,
    barrier: float,
    sign: float,
    out: Doubles,
) -> None:
    late = 0.0
    for n in range(found[0]):
        i, k = owners[n], steps[n]
        early = late if n and owners[n - 1] == i and steps[n - 1] == k else clock[k, i]
        late, reach = early + variances[n], variances[n] * np.float64(depths[n]) / 2
        near, far = sign * (barrier - starts[n]), sign * (barrier - ends[n])
        if first <= k < last:
            out[i] = min(out[i], clock[-1, i] * _room(near, far, early, late, reach))
