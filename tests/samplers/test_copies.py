"""A user's object reaches the workers as it is, or the job is refused."""

import itertools
import pickle
import threading

import numpy as np
import pytest
import xarray as xr
from scipy import sparse, stats

import mlmc_dist as md
from mlmc_dist.core.functions import describe
from mlmc_dist.core.pickling import dumps
from mlmc_dist.samplers.inputs import read_inputs
from tests.samplers.solvers import few, solver_job
from tests.support import GBM, assert_price

pytestmark = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")

VARIABLES = {
    "normal": lambda a: stats.Normal(mu=a, sigma=5),
    "mixture": lambda a: stats.Mixture([stats.Normal(mu=a, sigma=5), stats.Uniform(a=0, b=1)]),
    "exp": lambda a: stats.exp(stats.Normal(mu=a, sigma=0.1)),
    "affine": lambda a: 2 * stats.Normal(mu=a, sigma=1) + 3,
    "truncated": lambda a: stats.truncate(stats.Normal(mu=a, sigma=1), lb=0),
    "folded": lambda a: abs(stats.Normal(mu=a, sigma=1)),
    "order": lambda a: stats.order_statistic(stats.Normal(mu=a, sigma=1), r=2, n=3),
    "made": lambda a: stats.make_distribution(stats.gamma)(a=a),
}


def as_solver(draw):
    return solver_job(few(100), function=lambda level, u: draw(u[0]), inputs=["uniform"])


def as_levels(draw):
    sample = lambda fine, coarse, samples, rng: draw(rng.random(samples))  # noqa: E731
    return {"model": md.Levels(sample=sample), "method": few(100)}


def as_input(draw):
    return solver_job(few(100), function=lambda level, z: z[0], inputs=[draw])


@pytest.mark.parametrize("name", VARIABLES)
def test_a_random_variable_keeps_its_quantiles_and_has_a_digest_of_its_own(name):
    variable = VARIABLES[name](2)
    unused = describe(variable.icdf)
    assert pickle.loads(dumps(variable)).icdf(0.7) == variable.icdf(0.7)
    variable.mean()
    assert describe(variable.icdf) == unused != describe(VARIABLES[name](3).icdf)


@pytest.mark.parametrize("use", [as_input, as_solver, as_levels])
def test_a_normal_keeps_its_mean(client, use):
    result = md.run(use(stats.Normal(mu=100, sigma=5).icdf), client=client)
    assert_price(result, 100, 0.7, "std_error")


def test_a_store_does_not_mix_two_distributions(client, tmp_path):
    gamma, inverse = (stats.make_distribution(x) for x in (stats.gamma, stats.invgamma))
    md.run(as_levels(gamma(a=3).icdf), tmp_path / "s", client=client)
    for other in gamma(a=4), inverse(a=3):
        with pytest.raises(md.JobError, match="holds a different"):
            md.run(as_levels(other.icdf), tmp_path / "s", client=client)


def test_a_stable_distribution_keeps_its_parameterization():
    usual, other = stats.levy_stable(1.5, 0.5), stats.levy_stable(1.5, 0.5)
    other.parameterization = "S0"
    table = {"distribution": "levy_stable", "alpha": 1.5, "beta": 0.5, "parameterization": "S0"}
    read = pickle.loads(dumps(read_inputs([usual, other, table])))
    medians = [one(np.array(0.5)) for one in read]
    assert medians[0] == usual.median()
    # Nolan: S0 is S1 moved by −β tan(πα/2).
    assert medians[1] == medians[2] == pytest.approx(medians[0] + 0.5)
    assert "parameterization" not in read[0]  # as stores have it


def test_a_parameterization_that_was_set_for_the_whole_process_travels(client, monkeypatch):
    monkeypatch.setitem(vars(stats.levy_stable), "parameterization", "S0")
    function = lambda level, z: stats.levy_stable.cdf(0, 1.5, 0.5)  # noqa: E731
    result = md.run(solver_job(few(), function=function, scale=0, timeout=60), client=client)
    assert float(result["value"]) == pytest.approx(function(0, None))


class Shifted:
    def __init__(self, shift=0):
        self.shift = shift

    def draw(self, u):
        return self.shift + u


class Rebuilt(Shifted):
    def __reduce__(self):
        return type(self), ()


class Forgetful(Shifted):
    shift = 0

    def __getstate__(self):
        return {}


class Demoted(Shifted):
    def __reduce__(self):
        return Shifted, (self.shift,)

    def draw(self, u):
        return self.shift - u


class Tagged(np.ndarray):
    shift = 0

    def draw(self, u):
        return self.shift + u


def tagged(shift):
    (array := np.zeros(1).view(Tagged)).shift = shift
    return array


@pytest.mark.parametrize("use", [as_input, as_solver, as_levels])
@pytest.mark.parametrize("make", [Rebuilt, Forgetful, Demoted, tagged])
def test_an_object_that_pickle_changes_is_refused(client, use, make):
    held = make(100)
    with pytest.raises((md.JobError, md.SamplingError), match="not reach the workers as it is"):
        md.run(use(lambda u: held.draw(u)), client=client)


def test_a_payoff_is_checked_too(client):
    held = Rebuilt(100)
    contract = md.Payoff(function=lambda paths: held.draw(paths[-1]), maturity=1)
    with pytest.raises(md.JobError, match=r"holds a Rebuilt .* another value of shift"):
        md.run({"model": GBM, "contract": contract, "method": few()}, client=client)


class Careful:
    """Leaves out a cache and what it no longer needs, and each copy has resources of its own."""

    handles = itertools.count()

    def __init__(self):
        self.raw = np.arange(5.0)
        self.__setstate__({"table": xr.DataArray(self.raw).to_series(), "one": sparse.eye(1)})
        self.cache = 4.0

    def __getstate__(self):
        return {"table": self.table, "one": self.one}

    def __setstate__(self, state):
        vars(self).update(state, cache=None, lock=threading.Lock(), handle=next(self.handles))

    def draw(self, u):
        with self.lock:
            self.cache = self.cache or self.table.max() * self.one.sum()
        return self.cache + u + 0 * self.handle


def test_an_object_that_is_pickled_with_care_is_not_refused(client):
    held = Careful()
    assert_price(md.run(as_levels(lambda u: held.draw(u)), client=client), 4.5, 0.04, "std_error")


def test_a_run_leaves_a_scripts_class_as_it_was(client):
    script = {"__name__": "__main__", "SHIFT": 0}
    exec("class Own:\n def draw(self, u): return SHIFT + u", script)
    for script["SHIFT"] in 10, 20:
        result = md.run(as_levels(script["Own"]().draw), client=client)
        assert_price(result, script["SHIFT"] + 0.5, 0.04, "std_error")
