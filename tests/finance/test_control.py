"""On Sobol points, the geometric average is a control variate for the arithmetic one."""

import math

import pytest

from tests.support import GBM, job, solve

ASIAN = {"kind": "asian", "right": "call", "strike": 100, "maturity": 1, "monitoring": 12}


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        ({}, {}),
        ({"dividend": 0.08}, {"right": "put", "strike": 90}),
        ({"volatility": 0.15}, {"strike": 105, "monitoring": [0, 0.1, 0.7], "maturity": 2}),
    ],
    ids=str,
)
def test_it_gives_the_plain_price_for_less(model, contract):
    plain, controlled = (
        solve(job(GBM | model, ASIAN | contract, kind="auto", rmse=2e-4, treatment=treatment))
        for treatment in ("plain", None)
    )
    errors = [float(one["rmse"]) for one in (plain, controlled)]
    assert max(errors) <= 2e-4
    assert abs(plain["price"] - controlled["price"]) <= 4 * math.hypot(*errors)
    assert controlled["cost"] < plain["cost"]
