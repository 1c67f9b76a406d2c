"""Where users' functions get their random numbers, and what they return."""

import importlib
import itertools
import os
import random
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mlmc_dist as md
from mlmc_dist.runtime.clusters import local
from tests.finance.test_own_parts import HESTON, PAIR, SQUARE, STEEP
from tests.runtime.watching import until
from tests.support import CALL, GBM, REFERENCE, assert_price, job, solve


@pytest.fixture(autouse=True)
def keep_global_generators():
    states = np.random.get_state(), random.getstate()
    yield
    np.random.set_state(states[0])
    random.setstate(states[1])


def levels(draw, **keys):
    """`draw(samples, rng, fine)` gives standard normals. The limit of the levels is 1."""

    def sample(fine, coarse, samples, rng):
        z = np.asarray(draw(samples, rng, fine))
        return tuple(None if k is None else z * z * (1 + 0.25**k) for k in (fine, coarse))

    return job(md.Levels(sample=sample, **keys), None, rmse=0.05, pilot=600)


def seeded_globally(n, rng, fine):
    np.random.seed(3)
    return np.random.normal(size=n)


def seeded_from_rng(n, rng, fine):
    np.random.seed(rng.integers(2**32))
    return np.random.normal(size=n)


def holding(generator):
    return lambda n, rng, fine: generator.normal(size=n)


def counting(calls):
    return lambda n, rng, fine: np.random.default_rng(next(calls)).normal(size=n)


def frozen(distribution):
    return lambda n, rng, fine: distribution.rvs(n)


REPEATING = {
    "own seed": levels(lambda n, rng, fine: np.random.default_rng(42).normal(size=n)),
    "one at a time": levels(lambda n, rng, fine: np.random.default_rng(1).normal(size=n), batch=1),
    "global seed": levels(seeded_globally),
    "in corrections": levels(
        lambda n, rng, fine: (np.random.default_rng(fine) if fine else rng).normal(size=n)
    ),
    "rng is wasted": levels(
        lambda n, rng, fine: 0 * rng.random() + np.random.RandomState(1).normal(size=n)
    ),
    "in part": levels(
        lambda n, rng, fine: 0.5 * rng.normal(size=n) + np.random.default_rng(1).normal(size=n)
    ),
    "copied to tasks": levels(holding(np.random.default_rng()), batch=5),
    "scipy's copied": levels(frozen(stats.norm())),
    "seeds are counted": levels(counting(itertools.count())),
}


@pytest.mark.parametrize("name", REPEATING)
def test_a_sampler_that_would_repeat_its_numbers_is_stopped(name, client):
    with pytest.raises(md.SamplingError, match=r"function sample .*again and again.*argument rng"):
        md.run(REPEATING[name], client=client)


SOUND = {
    "rng": lambda n, rng, fine: rng.normal(size=n),
    "spawned": lambda n, rng, fine: rng.spawn(1)[0].normal(size=n),
    "seeded from rng": lambda n, rng, fine: np.random.default_rng(rng.integers(2**63)).normal(
        size=n
    ),
    "fixed data": lambda n, rng, fine: (
        rng.normal(size=n) + 1e-9 * np.random.default_rng(0).random()
    ),
    "stratified": lambda n, rng, fine: stats.norm.ppf((np.arange(n) + rng.random(n)) / n),
    "two values": lambda n, rng, fine: 10.0 * (rng.random(n) < 0.01),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_sampler_runs_with_no_warning_and_keeps_its_bits(name, client):
    result = md.run(levels(SOUND[name]), client=client)
    assert result.attrs["warnings"] == ""
    xr.testing.assert_identical(result, solve(levels(SOUND[name])))


@pytest.mark.parametrize(
    "draw",
    [
        lambda n, rng, fine: np.random.default_rng().normal(size=n),
        lambda n, rng, fine: np.random.normal(size=n),
        seeded_from_rng,  # which the client's two threads share
    ],
)
def test_an_unseeded_sampler_runs_and_resumes_with_a_warning(draw, client, tmp_path):
    for rmse in (0.05, 0.03):
        with pytest.warns(RuntimeWarning, match="does not fix this result bit for bit"):
            result = md.run(levels(draw), tmp_path / "s", client=client, set={"method.rmse": rmse})
    assert abs(result["price"] - 1) < 6 * result["rmse"] <= 0.18  # 6, since no seed fixes it
    assert "bit for bit" in md.open(tmp_path / "s")["warnings"].item()


def imported(tmp_path, monkeypatch, source):
    name = tmp_path.name
    (tmp_path / f"{name}.py").write_text(f"import numpy as np\n{source}")
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module(name)


def test_a_modules_generator_is_stopped_only_if_it_is_seeded(client, tmp_path, monkeypatch):
    source = "A, B = np.random.default_rng(7), np.random.default_rng()\n"
    source += "def seeded(n, *_): return A.normal(size=n)\ndef free(n, *_): return B.normal(size=n)"
    module = imported(tmp_path, monkeypatch, source)
    with pytest.raises(md.SamplingError, match="seeded alike in every process"):
        md.run(levels(module.seeded), client=client)
    with pytest.warns(RuntimeWarning, match="bit for bit"):
        md.run(levels(module.free), client=client)


def test_worker_processes_must_differ_in_their_seeds_and_agree_in_their_files(
    tmp_path, monkeypatch
):
    source = (
        "import os, time\nnp.random.seed(5)\n"
        "def draw(n, *_):\n time.sleep(0.005)\n return np.random.normal(size=n)\n"
        "def by_place(n, rng, _):\n time.sleep(0.005)\n"
        f" return rng.normal(size=n) + (os.getpid() == {os.getpid()})"
    )
    module = imported(tmp_path, monkeypatch, source)
    endless = {"method.rmse": 1e-3, "method.max_cost": 1e15}
    with local.start(2, 2, {}) as cluster:
        until(lambda: cluster.tend().slots == 2)
        with pytest.raises(md.SamplingError, match="starts alike in every process"):
            md.run(levels(module.draw), client=cluster.client, set=endless)
        with pytest.raises(md.SamplingError, match=r"other samples on the worker .* than on"):
            md.run(levels(module.by_place), client=cluster.client, set=endless)


def noisy_parts(noise):
    sde = {"spot": 100, "drift": lambda t, x: 0 * x, "diffusion": lambda t, x: 0.2 * np.abs([x])[0]}
    return {
        "payoff": (GBM, md.Payoff(function=lambda t, x: x[-1] + noise(x[-1].shape), maturity=1)),
        "drift": (md.SDE(**sde | {"drift": lambda t, x: noise(x.shape)}), CALL),
        "initial": (md.SDE(**sde | {"spot": None, "initial": lambda z: 9 + noise(z.shape)}), CALL),
    }


@pytest.mark.parametrize("part", ["payoff", "drift", "initial"])
def test_a_generator_inside_an_sde_or_a_payoff_is_found_too(part, client):
    seeded = noisy_parts(lambda shape: np.random.default_rng(0).normal(size=shape))[part]
    with pytest.raises(md.SamplingError, match="depends on its place in the array"):
        md.run(job(*seeded, rmse=1), client=client)
    unseeded = noisy_parts(lambda shape: np.random.default_rng().normal(size=shape))[part]
    with pytest.warns(RuntimeWarning, match="bit for bit"):
        md.run(job(*unseeded, kind="mc", steps=2, samples=100), client=client)


@pytest.mark.parametrize(
    "parts", [(HESTON, CALL), (PAIR, REFERENCE["margrabe"]["contract"]), (STEEP, SQUARE)]
)
def test_sound_sdes_and_payoffs_raise_no_alarm(parts, client):
    source = job(*parts, scheme="tamed", kind="convergence", finest_level=2, samples=500)
    xr.testing.assert_identical(md.run(source, client=client), solve(source))


def test_a_compiled_sde_that_draws_numbers_gets_the_warning(client):
    model = md.SDE(
        spot=100, drift=lambda t, x: np.random.normal(), diffusion=lambda t, x: max(x, 0)
    )
    assert not model.is_interpreted()
    with pytest.warns(RuntimeWarning, match="bit for bit"):
        md.run(job(model, kind="mc", steps=2, samples=100), client=client)


def test_masked_values_are_refused_and_an_empty_mask_is_not():
    def masked(limit):
        model = md.Levels(sample=lambda _, __, n, rng: np.ma.masked_greater(rng.random(n), limit))
        return job(model, None, kind="mc", steps=1, samples=1000)

    assert_price(solve(masked(1)), 0.5, 0.01, "std_error")
    payoff = md.Payoff(function=lambda t, x: np.ma.masked_less(x[-1], 100), maturity=1)
    for source in (masked(0.9), job(GBM, payoff, rmse=1)):
        with pytest.raises(md.SamplingError, match=r"masked array with \d+ of.*filled"):
            solve(source)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_value_that_is_not_finite_is_laid_at_the_samplers_door(bad):
    def sample(fine, coarse, n, rng):
        return rng.random(n), np.where(np.arange(n) == 7, bad if coarse == 1 else 0, 0)

    with pytest.raises(md.SamplingError, match="price on its level 1, at index 7; 1 of") as caught:
        solve(job(md.Levels(sample=sample), None, rmse=0.1))
    assert "tamed" not in str(caught.value)


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (levels(lambda *_: sys.exit(3)), r"level 0.*sys\.exit\(3\)"),
        (job(GBM, md.Payoff(function=lambda t, x: sys.exit("no"), maturity=1), rmse=1), "'no'"),
        (levels(interrupt), "KeyboardInterrupt"),
    ],
)
def test_a_function_that_exits_fails_its_run_and_spares_the_cluster(source, words, client):
    with pytest.raises(md.SamplingError, match=words):
        md.run(source, client=client)
    assert client.submit(abs, -1).result() == 1
