import numpy as np
import pytest

from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.noise.bridge_construction import build_increments, construction
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.noise.tile import Tile

STEPS = 6
ROOT = np.array([[0.8, 0.6], [0.6, 0.8]], np.float32)
GRIDS = {
    "even": TimeGrid.through([1, 2, 3]).refined(2),
    "uneven": TimeGrid.through([0.1, 0.13, 2]).refined(2),
}


def rotated(rotation, grid):
    """The increments and areas that each coordinate of a point gives by itself."""
    size = 3 * STEPS
    tile, unit = Tile(Batch(0, "", Series(Term(0)), 0, 1), size), np.eye(size, dtype=np.float32)
    increments, areas = tile.singles(2, STEPS), unit[2 * STEPS :].copy()
    for factor, out in enumerate(increments):
        normals, path = unit[: 2 * STEPS].reshape(STEPS, 2, size), tile.doubles(STEPS + 1)
        build_increments(normals, factor, *construction(grid), path, out)
    rotation.record(tile, grid, ROOT, increments, areas if rotation.bridged else None)
    tile.run()
    return increments, areas


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("weights", [(1, 0), (3, -2), (-1, -1), (0.8, -0.6)])
@pytest.mark.parametrize(
    ("rows", "bridged"),
    [([6], False), ([2, 4, 6], False), ([0, 4], False), (None, False), (None, True)],
)
def test_it_is_a_rotation_whose_first_coordinate_alone_moves_the_sum(grid, weights, rows, bridged):
    increments, areas = rotated(Rotation(weights, rows and grid.times[rows], bridged), grid)
    whole = np.vstack([*increments, areas])
    np.testing.assert_allclose(whole @ whole.T, np.eye(len(whole)), atol=1e-6)

    moves = np.einsum("k,kf,s,fsp->sp", weights, ROOT, grid.roots, increments)
    path = np.vstack([0 * moves[0], moves.cumsum(axis=0)])
    if rows:
        total = path[rows].sum(axis=0)
    else:
        total = np.trapezoid(path, grid.times, axis=0)
        total += bridged * np.linalg.norm(weights @ ROOT) * grid.roots**3 @ areas / np.sqrt(12)
    assert abs(total[1:]).max() < 1e-6 < 0.1 < abs(total[0])


def test_a_sum_without_noise_turns_nothing():
    increments, _ = rotated(Rotation((0, 0), None), GRIDS["even"])
    np.testing.assert_allclose(increments[0].sum(axis=0)[0], np.sqrt(STEPS), rtol=1e-6)
