import numpy as np
import pytest
from scipy import special

from mlmc_dist.core.compiled import Kernel
from mlmc_dist.core.elementary import decay, exp, log, normal_cdf, positive_part


def apply(function, values):
    def loop(x, out):
        for i in range(x.size):
            out[i] = function(x[i])

    out = np.empty_like(values)
    Kernel(loop, cache=False)(values, out)
    return out


@pytest.mark.parametrize(
    ("function", "exact", "points", "tolerance"),
    [
        (exp, np.exp, np.linspace(-700, 700, 100_001), 2e-13),
        (log, np.log, np.geomspace(1e-300, 1e300, 100_000), 1e-15),
        (normal_cdf, special.ndtr, np.linspace(-36, 9, 100_001), 1e-11),
        (decay, lambda x: np.exp(-x.astype(float)), np.linspace(0, 20, 100_001, dtype="f4"), 2e-6),
    ],
    ids=["exp", "log", "normal_cdf", "decay"],
)
def test_a_function_has_its_stated_accuracy_and_keeps_a_nan(function, exact, points, tolerance):
    found = apply(function, np.append(points, points.dtype.type("nan")))
    np.testing.assert_allclose(found[:-1], exact(points), rtol=tolerance)
    assert np.isnan(found[-1])


def test_the_far_ends():
    ends = np.array([-np.inf, -1e4, 1e4, np.inf])
    assert apply(exp, ends).tolist() == [0, 0, np.inf, np.inf]
    assert apply(normal_cdf, ends).tolist() == [0, 0, 1, 1]
    assert np.isnan(apply(positive_part, np.array([np.nan]))).all()
