"""The text that a terminal shows."""

import math
import re

import pytest

from mlmc_dist.results.report import summary
from tests.support import REFERENCE, SMALL_SWEEP, job, solve

BERMUDAN = REFERENCE["bermudan-put-20"]


def first_error(result):
    return float(re.search(r" ± (\S+)", summary(result))[1])


@pytest.mark.parametrize(
    "source",
    [
        job(rmse=0.05, scheme="euler", max_level=2),
        job(rmse=0.05, scheme="euler", max_level=2, grid={"seed": [0, 1]}),
        job(
            BERMUDAN["model"],
            BERMUDAN["contract"] | {"kind": "american", "dates": None},
            steps=8,
            rmse=1e-3,
        ),
    ],
    ids=["price", "grid", "american"],
)
def test_the_first_error_shown_is_the_whole_error(source):
    result = solve(source)
    rmse, std_error = (result[name].values.flat[0] for name in ("rmse", "std_error"))
    assert first_error(result) == pytest.approx(rmse, rel=0.05)
    assert rmse > 1.2 * std_error


def test_so_it_is_in_a_sweep():
    result = solve("inui-put", SMALL_SWEEP | {"method.budget": 1e7})
    std_error = float(result["std_error"].min())
    assert first_error(result) == pytest.approx(math.hypot(std_error, result["bias"]), rel=0.05)
    assert first_error(result) > 1.2 * std_error


def test_an_error_that_leaves_the_bias_out_says_so():
    assert "(standard error)" in summary(solve(job(kind="mc", steps=4, samples=1000)))
