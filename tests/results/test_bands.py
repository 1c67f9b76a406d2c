"""The curves that have a band, read back from their axes."""

import numpy as np
import pytest
from matplotlib import pyplot

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.results import plot
from mlmc_dist.results.plot.gallery import save
from tests.support import CALL, GBM, solve

TAIL = {"model": GBM, "contract": CALL, "statistics": {"quantiles": [0.9], "rmse": 1}}
FIELD = {
    "model": md.Solver(function=lambda level, z: z * np.arange(20), inputs=1, costs=[1]),
    "method": {"rmse": 2},
}


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("draw", "job", "names"),
    [
        (plot.cdf, TAIL, ("x", "cdf", "cdf_rmse")),
        (plot.vector, FIELD, ("component", "value", "rmse")),
    ],
)
def test_the_curve_lies_in_its_band(draw, job, names):
    ax = draw(data := solve(job))
    x, y, error = (data[name].values for name in names)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [x, y])
    corners, k = ax.collections[0].get_paths()[0].vertices, len(x) // 2
    band = np.unique(corners[corners[:, 0] == x[k], 1])
    np.testing.assert_allclose(band, y[k] + 1.96 * error[k] * np.array([-1, 1]))


def test_the_command_draws_them(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # it is slow

    def drawn(data):
        return [path.stem for path in save(data, tmp_path)]

    assert drawn(solve(FIELD | {"grid": {"seed": [1, 2]}})) == ["vector", "convergence", "cost"]
    assert "cdf" in drawn(solve(TAIL | {"grid": {"contract.strike": [90, 100]}}))
    assert "cdf" not in drawn(Execution(load_job(TAIL)).dataset("unfinished"))
