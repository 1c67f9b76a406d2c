"""A Greek with no sound estimator is refused before any work."""

import numpy as np
import pytest

from mlmc_dist.core.errors import JobError
from mlmc_dist.job.loading import load_job
from tests.support import CALL, GBM, REFERENCE, job

HESTON, PAIR = REFERENCE["heston-call"]["model"], REFERENCE["margrabe"]["model"]
BARRIER, LOOKBACK = (REFERENCE[name]["contract"] for name in ("down-out-call", "lookback-fixed"))
AMERICAN, DIGITAL = (REFERENCE[name]["contract"] for name in ("american-put-20", "digital"))
TWINS = {**PAIR, "correlation": [[1, 1], [1, 1]]}


def last_price(t, x):
    return x[-1]


def zeros(fine, coarse, samples, rng):
    return np.zeros(samples), np.zeros(samples)


@pytest.mark.parametrize(
    ("model", "contract", "method", "message"),
    [
        (GBM, CALL, {"greeks": ["delt"]}, "Did you mean delta"),
        (HESTON, CALL, {"greeks": ["delta", "vega"]}, r'no vega .* Give \["delta"\]'),
        (HESTON, BARRIER, {"greeks": ["gamma"]}, "no gamma under the heston model"),
        (HESTON, DIGITAL, {"greeks": ["gamma"], "scheme": "qe"}, "a volatility that is not random"),
        (GBM, {**LOOKBACK, "strike": 100, "monitoring": 4}, {"greeks": ["gamma"]}, "delta jumps"),
        (PAIR, {**BARRIER, "underlying": "max"}, {}, "where the lead changes"),
        (TWINS, {**DIGITAL, "underlying": "max"}, {}, "perfectly correlated"),
        ({**GBM, "volatility": 0}, CALL, {}, "no noise smooths"),
        (GBM, {**CALL, "maturity": 0}, {}, "no noise smooths"),
        (GBM, {"kind": "payoff", "function": last_price, "maturity": 1}, {}, "your own"),
        ({"kind": "levels", "sample": zeros}, None, {}, "your own"),
        (GBM, CALL, {"kind": "sweep", "budget": 1e6, "rmse": None}, "a sweep"),
        (GBM, AMERICAN, {"greeks": ["gamma"]}, "for delta, vega and rho only"),
        (GBM, AMERICAN, {"bound": "lower", "policy": "longstaff-schwartz"}, "fitted"),
    ],
)
def test_the_refusal_names_the_key_and_the_reason(model, contract, method, message):
    source = job(model, contract, **{"kind": "mlmc", "rmse": 0.1, "greeks": ["delta"], **method})
    with pytest.raises(JobError, match=rf"method\.greeks is .*{message}"):
        load_job(source).study()


@pytest.mark.parametrize("written", ["Delta", "delta, delta", ["delta", "DELTA"]])
def test_one_name_or_a_repeated_one_is_understood(written):
    assert load_job(job(rmse=0.1, greeks=written)).method.greeks == ("delta",)
