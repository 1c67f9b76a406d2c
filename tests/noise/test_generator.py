import numpy as np
import pytest
from randomgen import Xoshiro256
from scipy import stats

from mlmc_dist.core.compiled import Kernel
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.noise import generator
from mlmc_dist.noise.generator import BLOCK, LANES, draw_words, exponential, new_state, normal_pair
from mlmc_dist.noise.streams import seed_sequence

BATCH = Batch(1, "price", Series(Term(3, 2)), 0, 1000)


def draw(count, batch=BATCH, fill=generator.fill_normals):
    out = np.empty(count, np.float32)
    fill(new_state(seed_sequence(batch)), out)
    return out.astype(np.float64)


def words(state, rounds):
    """By draw and lane."""

    def advance(state):
        draw_words(state)

    kernel, drawn = Kernel(advance, cache=False), []
    for _ in range(rounds):
        kernel(state)
        drawn.append(state[4 * LANES :].reshape(-1, LANES).copy())
    return np.concatenate(drawn)


def test_the_published_first_words_of_xoshiro256_plus_plus():
    state = new_state(np.random.SeedSequence(0))
    state[: 4 * LANES] = np.repeat([1, 2, 3, 4], LANES)
    published = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    assert (np.array(published, np.uint64) == words(state, 2)[:5].T).all()


def test_every_lane_follows_an_independent_implementation():
    """randomgen's xoshiro256** shares the state's recurrence; ++ differs only in its output."""
    state = new_state(np.random.SeedSequence(5))
    starts = state[: 4 * LANES].reshape(4, LANES).T.copy()
    for start, ours in zip(starts, words(state, 10).T.tolist(), strict=True):
        other = Xoshiro256(0)
        other.state = {**other.state, "s": start}
        for word in ours:
            a, _, _, d = map(int, other.state["s"])
            total = (a + d) % 2**64
            assert word == ((total << 23 | total >> 41) + a) % 2**64
            other.random_raw()


def test_box_muller_matches_double_precision_and_reaches_past_six_and_a_half_sigma():
    def pairs(radial, angular, out):
        for i in range(radial.size):
            out[0, i], out[1, i] = normal_pair(exponential(radial[i]), angular[i])

    radial, angular = np.random.default_rng(2).integers(2**32, size=(2, 100_000), dtype=np.uint32)
    radial[:3], out = (0, 1, 2**32 - 1), np.empty((2, 100_000))
    Kernel(pairs, cache=False)(radial, angular, out)
    squared = -2 * np.log((radial + 0.5) / 2**32)
    np.testing.assert_allclose((out**2).sum(axis=0), squared, rtol=1e-6, atol=2e-7)
    assert np.hypot(*out[:, 0]) > 6.7
    along, across = np.where(angular & 2, out[::-1], out)[:, 3:]
    angle = angular.view(np.int32)[3:] * np.pi / 2**33
    np.testing.assert_allclose(np.arctan2(across, abs(along)), angle, atol=1e-6)


def test_normals_have_normal_moments_and_tails():
    parts, size = 16, 2**22
    powers, beyond, edges = np.zeros(6), np.zeros((2, 3)), np.array([3, 4, 4.75])
    for start in range(parts):
        z, power = draw(size, BATCH._replace(start=start)), 1
        powers += [(power := power * z).sum() for _ in range(6)]
        far = z[abs(z) > 3]
        beyond += [(sign * far[:, None] > edges).sum(axis=0) for sign in (1, -1)]
    count = parts * size
    exact = np.array([stats.norm.moment(k) for k in range(1, 7)])
    spread = np.sqrt([stats.norm.moment(2 * k) for k in range(1, 7)] - exact**2)
    assert (abs(powers / count - exact) < 4 * spread / np.sqrt(count)).all()
    expected = count * stats.norm.sf(edges)
    assert (abs(beyond - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    ("fill", "law"), [(generator.fill_normals, "norm"), (generator.fill_exponentials, "expon")]
)
def test_variates_follow_their_distribution(fill, law):
    assert stats.kstest(draw(2**20, fill=fill), law).pvalue > 1e-4


@pytest.mark.parametrize("power", [1, 2])
def test_every_two_places_in_consecutive_blocks_are_independent(power):
    """Covers lanes, successive draws of a lane, both halves of a word, and Box-Muller pairs."""
    rows = 8192
    z = draw(rows * 2 * BLOCK).reshape(rows, -1) ** power
    scores = np.corrcoef(z.T)[np.triu_indices(2 * BLOCK, 1)] * np.sqrt(rows)
    assert abs(scores).max() < 6  # half a million scores
    assert scores.std() == pytest.approx(1, abs=0.01)


def test_batches_levels_tags_streams_and_seeds_are_independent():
    terms = [Term(0), Term(1), Term(1, 0), Term(2, 0), Term(2, 1), Term(3)]
    batches = [
        BATCH,
        *(BATCH._replace(seed=seed) for seed in (0, 2, 2**32, 2**32 + 1, 2**64 - 1)),
        *(BATCH._replace(start=start) for start in (1, 2, 1000, 2**32, 2**40)),
        *(BATCH._replace(series=Series(term)) for term in terms),
        BATCH._replace(stream="pric", series=Series(Term(3, 2), "e")),
        BATCH._replace(series=Series(Term(3, 2), "pilot")),
    ]
    size = 2**17
    z = np.array([draw(size, batch) for batch in batches])
    for values in (z, z**2):
        assert abs(np.corrcoef(values)[np.triu_indices(len(z), 1)]).max() < 4.5 / np.sqrt(size)


def test_a_batch_always_gives_the_same_numbers():
    np.testing.assert_array_equal(draw(BLOCK), draw(4 * BLOCK)[:BLOCK])
