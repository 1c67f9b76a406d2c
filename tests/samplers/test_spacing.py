import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.runtime.spacing import check_spacing
from tests.support import GBM, job

UNEVEN = {"breaks": [0.9]}
METHOD = {"kind": "mc", "steps": 8, "samples": 200}


def average(t, x):
    return np.trapezoid(x, t, axis=0) / t[-1]


def run(client, function, model=GBM, **keys):
    contract = md.Payoff(function=function, maturity=1, **keys)
    return md.run(job(model, contract, **METHOD), client=client)


@pytest.mark.parametrize(
    ("function", "model", "keys"),
    [
        (lambda t, x: x.mean(axis=0), GBM, UNEVEN),
        (lambda t, x: (x > 100).mean(axis=0), GBM, UNEVEN),
        (lambda t, x: x[len(t) // 2], GBM, UNEVEN),
        (lambda t, x: x / len(t), GBM, {**UNEVEN, "payments": True}),
        (
            lambda t, x: x.mean(axis=0),
            {**GBM, "cash_dividends": {"times": [0.5], "values": [5]}},
            {},
        ),
        (lambda t, x: x[0].mean(axis=0), {**GBM, "spot": [100, 90]}, UNEVEN),
    ],
)
def test_a_payoff_that_counts_the_rows_of_an_uneven_grid_is_refused(client, function, model, keys):
    with pytest.raises(md.SamplingError, match="Weigh by time"):
        run(client, function, model, **keys)


@pytest.mark.parametrize(
    ("function", "keys"),
    [
        (average, UNEVEN),
        (lambda t, x: average(t, x) > 102, UNEVEN),
        (lambda t, x: np.diff(t) @ (x[1:] > 100), UNEVEN),
        (lambda t, x: x.max(axis=0), UNEVEN),
        (lambda t, x: (np.diff(np.log(x), axis=0) ** 2).sum(axis=0), UNEVEN),
        (lambda t, x: x[np.searchsorted(t, 0.9)], UNEVEN),
        (lambda t, x: x.mean(axis=0), {}),
        (lambda t, x: x.mean(axis=0), {"monitoring": [0.9, 1]}),
    ],
)
def test_other_payoffs_run(client, function, keys):
    assert run(client, function, **keys).attrs["status"] == "complete"


def test_a_grid_that_is_nearly_even_raises_no_false_alarm():
    t = np.append(np.linspace(0, 0.9, 221), np.linspace(0.9, 1, 28)[1:])
    x = np.random.default_rng(0).standard_normal((len(t), 160)).cumsum(axis=0)
    check_spacing(lambda t, x: np.diff(t) @ (x[1:] > 0), t, x)
    with pytest.raises(md.SamplingError):
        check_spacing(lambda t, x: x.mean(axis=0), t**2, x)
