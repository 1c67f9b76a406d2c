"""What each plot draws, read back from its axes."""

import functools

import numpy as np
import pytest
from matplotlib import image, pyplot

from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.results import plot
from mlmc_dist.results.plot.gallery import save
from tests.support import SMALL_SWEEP, solve

ACCURACIES = [0.1, 0.02, 0.05]
FEW_DATES = {"contract.kind": "bermudan", "contract.dates": 8, "method.rmse": 0.01}
JOBS = {
    "price": ("asian-call", {"method.rmse": 0.05}),
    "accuracies": ("asian-call", {"method.rmse": None, "grid": {"method.rmse": ACCURACIES}}),
    "schemes": ("asian-call", {"method.rmse": 0.1, "grid": {"method.scheme": ["euler", "exact"]}}),
    "grid": ("strike-grid", {"method.rmse": 0.1}),
    "sweep": ("inui-put", SMALL_SWEEP),
    "sweeps": ("inui-put", {**SMALL_SWEEP, "grid": {"contract.strike": [1, 1.1]}}),
    "put": ("american-put", FEW_DATES),
    "puts": ("american-put", {**FEW_DATES, "grid": {"model.spot": [19, 21]}}),
}


@functools.cache
def result(name):
    return solve(*JOBS[name])


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def line(ax, label):
    (found,) = (one for one in ax.lines if one.get_label().startswith(label))
    return found.get_xydata().T


def test_convergence_draws_each_level_on_the_axes_it_is_given():
    data, (_, given) = result("price"), pyplot.subplots(2, 2)
    axes = plot.convergence(data, given)
    assert axes == list(given.flat)
    names = "level_variance", "level_mean", "level_kurtosis", "consistency"
    for ax, k, name in zip(axes, (1, 1, 0, 0), names, strict=True):
        np.testing.assert_array_equal(ax.lines[k].get_ydata(), abs(data[name][1:]))
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), data["fine_variance"])


def test_cost_is_scaled_by_the_square_of_each_accuracy():
    data = result("accuracies").sortby("method.rmse")
    samples, scaled = plot.cost(result("accuracies"))
    assert len(samples.lines) == len(ACCURACIES)
    for label, name in (("multilevel", "cost"), ("standard MC", "standard_mc_cost")):
        x, y = line(scaled, label)
        assert list(x) == sorted(ACCURACIES)
        np.testing.assert_allclose(y, x**2 * data[name])


def test_a_sweep_is_ranked_with_each_estimators_levels_beneath_it():
    ranked = result("sweep").sortby("variance")
    above, below = plot.sweep(result("sweep"))
    np.testing.assert_array_equal(above.lines[0].get_ydata(), ranked["variance"])
    names = [",".join(map(str, np.flatnonzero(x))) for x in below.collections[0].get_array().T]
    assert names == list(ranked["estimator"].values)
    assert line(above, "MLMC")[0] == names.index("0,1,2,3,4") + 1
    assert line(above, "standard MC")[1, 0] == ranked["standard_mc_variance"]


def test_bounds_have_95_percent_intervals_and_on_a_grid_are_less_the_exact_price():
    for name, centre in (("put", 0), ("puts", result("puts")["reference"])):
        data = result(name)
        for side, bar in zip(("lower", "upper"), plot.bounds(data).containers, strict=True):
            ends = np.array(bar.lines[2][0].get_segments(), float)[:, :, 1]
            np.testing.assert_allclose(ends.mean(axis=1), data[side] - centre, atol=1e-12)
            np.testing.assert_allclose(np.ptp(ends, axis=1), 3.92 * data[f"{side}_std_error"])


def test_a_puts_boundary_rises_to_the_strike():
    times, prices = plot.boundary(result("put")).lines[0].get_xydata().T
    assert (times[-1], prices[-1]) == (1, pytest.approx(20, abs=0.05))
    assert 16 < prices[len(prices) // 2] < 18


def test_curves_have_a_band_of_the_whole_error():
    data = result("grid").sel({"contract.strike": 90})
    ax = plot.curves(result("grid"), x="model.volatility")
    np.testing.assert_array_equal(line(ax, "strike 90"), [data["model.volatility"], data["price"]])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((data["price"] + 1.96 * data["rmse"]).max())
    x, exact = line(ax, "exact")
    assert set(exact[x == 0.2]) == set(result("grid")["reference"].values[:, 1])


def test_names_are_evenly_spaced_along_a_curve():
    ax = plot.curves(result("schemes"))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["euler", "exact"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result("schemes")["price"])


@pytest.mark.parametrize(
    ("draw", "name", "words"),
    [
        (plot.sweep, "price", "needs a sweep"),
        (plot.sweep, "sweeps", "Select a value of contract.strike"),
        (plot.convergence, "sweep", "levels of one estimator"),
        (plot.bounds, "price", "early exercise"),
        (plot.curves, "price", "needs a grid"),
        (plot.surface, "puts", "two keys"),
        (lambda data: plot.cost(data, [pyplot.gca()]), "price", "needs 2 axes"),
        (lambda data: plot.surface(data, pyplot.gca()), "grid", "3d"),
    ],
)
def test_a_plot_that_does_not_suit_says_what_it_needs(draw, name, words):
    with pytest.raises(ValueError, match=words):
        draw(result(name))


@pytest.mark.parametrize(
    ("name", "pictures"),
    [
        ("grid", "curves surface convergence cost"),
        ("sweeps", "curves sweep-1 sweep-2"),
        ("puts", "curves bounds boundary"),
    ],
)
def test_each_result_gets_the_pictures_that_suit_it(tmp_path, name, pictures):
    paths = list(save(result(name), tmp_path))
    assert [path.stem for path in paths] == pictures.split()
    assert all(image.imread(path).std() > 0.05 for path in paths)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("name", ["price", "sweep", "put"])
def test_a_run_with_no_samples_yet_can_be_drawn(tmp_path, name):
    assert list(save(Execution(load_job(*JOBS[name])).dataset("unfinished"), tmp_path))
