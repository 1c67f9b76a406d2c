import numpy as np
import pytest

from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.noise.bisection import bisections, build_increments
from mlmc_dist.noise.heading import Heading, turn
from mlmc_dist.noise.tile import Tile

STEPS = 6
ROOT = np.array([[0.8, 0.6], [0.6, 0.8]], np.float32)


def turned(heading):
    """The increments and areas that each coordinate of a point gives by itself."""
    size = 3 * STEPS
    tile, unit = Tile(Batch(0, "", Series(Term(0)), 0, 1), size), np.eye(size, dtype=np.float32)
    increments, areas = tile.singles(2, STEPS), unit[2 * STEPS :].copy()
    for factor, out in enumerate(increments):
        normals = unit[: 2 * STEPS].reshape(STEPS, 2, size)
        build_increments(normals, factor, bisections(STEPS), tile.doubles(STEPS + 1), out)
    turn(tile, heading, ROOT, increments, areas if heading.bridged else None)
    tile.run()
    return increments, areas


@pytest.mark.parametrize("weights", [(1, 0), (3, -2), (-1, -1), (0.8, -0.6)])
@pytest.mark.parametrize(
    ("dates", "bridged"), [(1, False), (3, False), (None, False), (None, True)]
)
def test_it_is_a_rotation_whose_first_coordinate_alone_moves_the_sum(weights, dates, bridged):
    increments, areas = turned(Heading(weights, dates, bridged))
    whole = np.vstack([*increments, areas])
    np.testing.assert_allclose(whole @ whole.T, np.eye(len(whole)), atol=1e-6)

    path = np.einsum("k,kf,fsp->sp", weights, ROOT, increments).cumsum(axis=0)
    if dates:
        total = path[STEPS // dates - 1 :: STEPS // dates].sum(axis=0)
    else:
        total = path.sum(axis=0) - path[-1] / 2
        total += bridged * np.linalg.norm(weights @ ROOT) * areas.sum(axis=0) / np.sqrt(12)
    assert abs(total[1:]).max() < 1e-5 < 0.1 < abs(total[0])


def test_a_sum_without_noise_turns_nothing():
    increments, _ = turned(Heading((0, 0)))
    np.testing.assert_allclose(increments[0].sum(axis=0)[0], np.sqrt(STEPS), rtol=1e-6)
