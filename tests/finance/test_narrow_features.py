"""Volatilities with features that the first levels step over, against finite differences."""

import numpy as np
import pytest
from scipy import linalg

import mlmc_dist as md
from tests.support import CALL, assert_price, job, solve

PUT = CALL | {"right": "put", "strike": 85}
NOTCH = [60, 89.5, 90, 90.5, 140], [0.22, 0.22, 0.01, 0.22, 0.22]
ZIGZAG = np.arange(80, 101.0), 0.2 + 0.12 * (-1.0) ** np.arange(21)
SPOTS = np.linspace(50, 160, 111)
SMILE = 0.2 + 0.3 * np.log(SPOTS / 110) ** 2


def local(spots, values):
    table = {"times": [1], "spots": list(spots), "values": [list(values)]}
    return {"kind": "local", "spot": 100, "rate": 0.02, "volatility": table}


def notched(width):
    def diffusion(t, x):
        return x * (0.01 + 0.21 * min(1.0, abs(x - 90) / width))

    return md.SDE(spot=100, rate=0.02, drift=lambda t, x: 0.02 * x, diffusion=diffusion)


def put_by_differences(spots, values, nodes=24_001, steps=200):
    """Implicit steps in ln S, which are good to about 0.003."""
    logs, dx = np.linspace(-1.2, 1.2, nodes, retstep=True)
    half = np.interp(100 * np.exp(logs), spots, values) ** 2 / 2
    spread, drift = half / dx**2 / steps, (0.02 - half) / (2 * dx) / steps
    spread[[0, -1]] = drift[[0, -1]] = 0
    bands = [
        np.roll(-spread - drift, 1),
        1 + 2 * spread + 0.02 / steps,
        np.roll(drift - spread, -1),
    ]
    value = np.maximum(85 - 100 * np.exp(logs), 0)
    for _ in range(steps):
        value = linalg.solve_banded((1, 1), bands, value)
    return value[nodes // 2]


@pytest.mark.parametrize(("table", "rmse"), [(NOTCH, 0.1), (ZIGZAG, 0.2)], ids=["notch", "zigzag"])
def test_a_table_is_resolved_and_gets_a_caution(table, rmse):
    result = solve(job(local(*table), PUT, kind="auto", rmse=rmse))
    assert_price(result, put_by_differences(*table), rmse)
    assert result.attrs["warnings"].startswith("Check model.volatility: it has a notch")


def test_so_it_is_in_a_book():
    book = md.Book(trades=[PUT | {"id": "A"}, PUT | {"id": "B", "maturity": 0.5, "quantity": 0}])
    result = solve(job(local(*NOTCH), book, kind="auto", rmse=0.2))
    assert_price(result, put_by_differences(*NOTCH), 0.2)


def test_levels_that_may_not_resolve_it_do_not_converge():
    result = solve(job(local(*NOTCH), PUT, kind="auto", rmse=0.1, max_level=8))
    assert result.attrs["status"] == "max_level"
    assert abs(result["price"] - put_by_differences(*NOTCH)) < 2 * result["rmse"]


@pytest.mark.parametrize("values", [SMILE, SMILE.round(3)], ids=["smooth", "rounded"])
def test_a_smooth_table_pays_for_no_check(values):
    result = solve(job(local(SPOTS, values), PUT, kind="auto", rmse=0.1))
    assert_price(result, put_by_differences(SPOTS, values), 0.1)
    assert result["cost"] == (result["samples"] * result["sample_cost"]).sum()
    assert not result.attrs["warnings"]


@pytest.mark.parametrize("seed", range(3))
def test_an_sde_goes_on_while_the_variance_does_not_fall(seed):
    """Its means agree on every level up to the check's, and give a price that is 1 too high."""
    result = solve(job(notched(0.1), PUT, seed, kind="auto", rmse=0.3, max_level=12))
    assert result.attrs["status"] == "max_level"
    assert "variance does not fall up to level 12" in result.attrs["warnings"]


def test_and_converges_once_it_does():
    result = solve(job(notched(0.5), PUT, kind="auto", rmse=0.2))
    assert_price(result, put_by_differences(*NOTCH), 0.2)


def test_without_a_limit_it_gives_up_at_64_times_the_steps_of_the_check():
    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal((2, samples))
        noise = [1e-2 * 1.2**level * z[1] for level in (fine, coarse or 0)]
        return z[0] + 5 * noise[0], z[0] + 5 * noise[1]

    result = solve(job(md.Levels(sample=sample), None, rmse=0.03))
    assert (result.attrs["status"], result["level"].max()) == ("max_level", 16)
