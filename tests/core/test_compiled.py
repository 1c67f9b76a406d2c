import numpy as np
import pytest

from mlmc_dist.core.compiled import Kernel, repeat


def add_scaled(source, factor, times, total):
    if times < 0:
        raise ValueError("negative")
    for j in range(source.shape[1]):
        for i in range(source.shape[2]):
            total[j, i] += factor * times * source[1, j, i]


KERNEL = Kernel(add_scaled, cache=False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bound_calls_see_their_arguments_and_run_in_order(dtype):
    source, first, second = np.arange(30, dtype=dtype).reshape(2, 3, 5), *np.zeros((2, 2, 3, 5))
    calls = [KERNEL.bind(source, 0.5, 4, first[1]), KERNEL.bind(first, -1.0, True, second[0])]
    repeat(calls, 3)
    np.testing.assert_array_equal(first[1], 6 * source[1])
    np.testing.assert_array_equal(second[0], -(2 + 4 + 6) * source[1])


def test_an_exception_in_a_kernel_reaches_python():
    with pytest.raises(ValueError, match="negative"):
        KERNEL(np.zeros((2, 1, 1)), 1.0, -1, np.zeros((1, 1)))


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        KERNEL(np.zeros((2, 3, 4))[:, :, ::2], 1.0, 1, np.zeros((3, 2)))
