import json

import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.job.loading import load_job, parse_changes
from mlmc_dist.noise.streams import seed_sequence
from mlmc_dist.results.report import record, summary
from tests.support import REFERENCE, assert_price, job, solve

LONG = 0x8C3C010CB4754C905776BDAC5EE7501F


def first_word(seed):
    return int(seed_sequence(Batch(seed, "price", Series(Term(1, 0)), 0, 1)).generate_state(1)[0])


def test_seeds_of_64_bits_keep_the_streams_of_the_first_release():
    assert [first_word(seed) for seed in (0, 1, 2**64 - 1)] == [1266565698, 1562947763, 1997551930]


def test_every_bit_of_a_seed_counts():
    assert len({first_word(LONG ^ 2**bit) for bit in range(300)}) == 300


@pytest.mark.parametrize("text", [str(LONG), f'"{LONG}"', hex(LONG)])
def test_a_long_seed_is_read_with_all_its_digits(text):
    assert load_job("asian-call", parse_changes([f"seed={text}"])).seed == LONG


@pytest.mark.parametrize("seed", [-1, 1.5, True, 2**5000], ids=["-1", "1.5", "true", "2^5000"])
def test_what_is_no_seed_is_refused(seed):
    with pytest.raises(md.JobError, match=r"^seed is"):
        load_job(job(seed=seed, rmse=1))


@pytest.mark.parametrize("seeds", [[1, LONG, LONG + 1], [1, 2**63 + 1, 2**63 + 2]])
def test_long_seeds_serve_in_a_grid_a_store_and_json(seeds, tmp_path, client):
    keys = {"kind": "unbiased", "rmse": 0.1}
    result = md.run(job(grid={"seed": seeds}, **keys), tmp_path / "s", client=client)
    assert [int(x) for x in xr.open_zarr(tmp_path / "s")["seed"].values] == seeds
    xr.testing.assert_identical(md.resume(tmp_path / "s", client=client), result)
    points = json.loads(json.dumps(record(result)))["results"]
    assert [point["at"]["seed"] for point in points] == seeds
    assert len({point["price"] for point in points}) == 3
    assert points[1]["price"] == solve(job(seed=seeds[1], **keys))["price"]
    assert_price(points[1], REFERENCE["call"]["price"], 0.1)
    assert str(seeds[2]) in summary(result)
