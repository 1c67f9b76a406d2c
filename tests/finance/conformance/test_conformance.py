"""Every model with every contract, under every method: refused with a reason, or right.

A part joins by its entry in job/kinds.py and the example in its docstring. Variants of the
register's pairs, such as on uneven dates, meet some methods and models in the long tests alone.
"""

import math
import re

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.finance.greeks.names import GREEKS
from mlmc_dist.job.kinds import METHODS
from mlmc_dist.job.study import Problem
from tests.finance.conformance import plain
from tests.finance.conformance.parts import EXAMPLES, PAIRS, changed
from tests.support import assert_same_mean, solve

HELD = [name for name, (_, contract) in PAIRS.items() if not contract.early_exercise]
EXERCISED = [name for name in PAIRS if name not in HELD]
BUMPING = 0.03  # of a Greek: what the bumps' own length may change
REPEATING = ("merton", "sde")  # they meet a variant's dates as bates and local do
EVERYDAY = [name for name in HELD if name in EXAMPLES or PAIRS[name][0].kind not in REPEATING]
CASES = [name if name in EVERYDAY else pytest.param(name, marks=pytest.mark.long) for name in HELD]


def accepted(model, contract, **method):
    """The job, or None after a refusal that names a key and gives a reason."""
    try:
        return md.Job(model=model, contract=contract, method=method)
    except md.JobError as error:
        refusal = str(error)
    assert re.match(r"(model|contract|method)\.\w+ is .*[.:] [A-Z].*\.$", refusal)
    return None


def attempt(model, contract, **method):
    """The result, or None if the job is refused, at once or after a survey of its levels."""
    if (job := accepted(model, contract, **method)) is None:
        return None
    result = solve(job)
    assert result.attrs["status"] in ("converged", "complete", "slow_decay")
    return None if result.attrs["status"] == "slow_decay" else result


def assert_agrees(value, error, expected, most_error, slack=0.0):
    exact, noise, bias = expected
    assert math.hypot(error, noise) + bias <= most_error
    assert abs(value - exact) <= 4 * math.hypot(error, noise) + bias + slack


def is_plain_mlqmc(auto):
    """Whether `auto` has run the very job of `mlqmc`. It changes only an exact scheme's keys."""
    return auto["sequence"] == "sobol" and auto["scheme"] != "exact"


def size_keys(method, rmse, dates=None):
    """A method that is told its levels starts from about 8 steps."""
    fields = method.model_fields
    if "rmse" in fields:
        return {"rmse": rmse, "pilot": 256}
    first = max(0, 3 - int(math.log2(1 if dates is None else len(dates))))
    if "samples" in fields:
        return {"coarsest_level": first, "finest_level": first + 2, "samples": 2**14}
    return {"coarsest_level": first, "finest_level": first + 1, "budget": 2**24, "pilot": 2**12}


@pytest.fixture
def short_standard_run(monkeypatch):
    """A sweep's standard Monte Carlo would spend the budget again, on what `mc` has shown."""
    monkeypatch.setattr(
        "mlmc_dist.job.methods.sweep.Fixed",
        lambda rule, levels, samples: Fixed(rule, levels, samples // 64),
    )


def assert_methods_agree(name, kinds):
    """Returns those that gave a price."""
    (model, contract), expected, priced = PAIRS[name], plain.price(*PAIRS[name]), {}
    size = max(abs(expected[0]), 5.0)
    for kind in kinds:
        if kind == "mlqmc" and (auto := priced.get("auto")) and is_plain_mlqmc(auto):
            continue
        keys = size_keys(METHODS.classes[kind], 0.015 * size, contract.observations())
        if (result := attempt(model, contract, kind=kind, **keys)) is not None:
            value, noise = (result[key].values.flat[0] for key in ("price", "std_error"))
            assert_agrees(value, math.hypot(noise, result["bias"]), expected, 0.15 * size)
            if np.isfinite(result["reference"]):
                assert_agrees(float(result["reference"]), 0, expected, 0.15 * size)
            priced[kind] = result
    return set(priced)


@pytest.mark.usefixtures("short_standard_run")
@pytest.mark.parametrize(
    "name", [x if x in EXAMPLES else pytest.param(x, marks=pytest.mark.long) for x in HELD]
)
def test_each_method_agrees_with_plain_paths(name):
    assert assert_methods_agree(name, METHODS.classes) >= {"auto", "mlmc", "mc", "sweep"}


@pytest.mark.parametrize("name", [name for name in EVERYDAY if name not in EXAMPLES])
def test_a_variant_agrees_with_plain_paths(name):
    assert assert_methods_agree(name, ["auto", "mlmc"]) == {"auto", "mlmc"}


@pytest.mark.parametrize("name", CASES)
def test_greeks_agree_with_bumped_prices(name):
    """One run has them all. Gamma and theta get a longer one if their error would hide a fault."""
    model, contract = PAIRS[name]
    size = max(abs(plain.price(model, contract)[0]), 5.0)
    units = dict(zip(GREEKS, size * np.array([0.1, 0.005, 5, 5, 1]), strict=True))

    def estimates(kinds, pilot):
        if not kinds:
            return {}
        result = attempt(model, contract, rmse=0.01 * size, pilot=pilot, greeks=kinds)
        rows = zip(
            *(result[x].values for x in ("greek", "greek_value", "greek_std_error")), strict=True
        )
        return {greek.removesuffix("_1"): (value, error) for greek, value, error in rows}

    def is_rough(kind):
        (value, error), (_, noise, bias) = found[kind], expected[kind]
        return 4 * error > 4 * noise + bias + BUMPING * abs(value)

    kinds = [kind for kind in GREEKS if accepted(model, contract, rmse=1, greeks=[kind])]
    expected = {kind: plain.greek(model, contract, kind) for kind in kinds}
    found = estimates(kinds, 2**13)
    found |= estimates([x for x in kinds if x in ("gamma", "theta") and is_rough(x)], 2**16)
    for kind in kinds:
        value, error = found[kind]
        assert_agrees(value, error, expected[kind], 0.25 * units[kind], BUMPING * abs(value))


@pytest.mark.parametrize("name", EXERCISED)
def test_without_a_reason_to_exercise_early_it_is_european(name):
    """With one date; or with no interest and no dividend, when waiting is never worse."""
    model, contract = PAIRS[name]
    if "dates" in type(contract).model_fields:
        contract = changed(contract, dates=1)
    else:
        model = changed(model, rate=0)
    expected = plain.price(model, contract)
    for kind, method in METHODS.classes.items():
        keys = {"kind": kind, **size_keys(method, 0.05)}
        if "fit_samples" in method.model_fields:  # a rough fit, whose gap the rmse includes
            keys |= {"steps": 8, "pilot": 1024, "fit_samples": 2048}
        asked = ["delta", "vega"] if kind == "auto" else []
        greeks = [x for x in asked if accepted(model, contract, greeks=[x], **keys)]
        if (result := attempt(model, contract, greeks=greeks, **keys)) is None:
            continue
        assert_agrees(float(result["price"]), float(result["rmse"]), expected, 0.3)
        for greek in greeks:
            found, unit = result.sel(greek=greek), 1 if greek == "delta" else 40
            value, error = float(found["greek_value"]), float(found["greek_std_error"])
            assert_agrees(
                value, error, plain.greek(model, contract, greek), 0.1 * unit, 0.01 * unit
            )


def samplers(name):
    """With each treatment, under the default scheme and the best."""
    model, contract = PAIRS[name]
    problem = Problem.of(model, contract)
    traits = problem.trade[0].traits
    for scheme in dict.fromkeys([traits.schemes[0].name, traits.best_scheme.name]):
        for treatment in contract.treatments if contract.observations() is None else [None]:
            yield problem.sampler(Numerics(scheme=scheme, treatment=treatment))


def moments(sampler, fine, coarse, samples):
    return sampler.sample(Batch(0, "test", Series(Term(fine, coarse)), 0, samples))[PRICE]


def correction(sampler, level):
    """With more samples where a handful of them would decide its variance."""
    found = moments(sampler, level, level - 1, 2**19 >> level).correction
    if found.kurtosis > found.samples / 10:
        return moments(sampler, level, level - 1, 2**22 >> level).correction
    return found


@pytest.mark.parametrize("name", CASES)
def test_levels_telescope(name):
    for sampler in samplers(name):
        as_coarse, alone = moments(sampler, 3, 1, 20_000), moments(sampler, 1, None, 100_000)
        assert_same_mean(alone.fine, as_coarse.coarse, 0.5)


@pytest.mark.parametrize("name", CASES)
def test_declared_orders_hold(name):
    """Over three levels, each must fall by at least 0.7 of its order, noise allowed for.

    A user's payoff declares only the best that can be hoped for.
    """
    for sampler in samplers(name):
        hierarchy = sampler.hierarchy()
        if hierarchy.is_exact(0):
            alone, finer = moments(sampler, 0, None, 100_000), moments(sampler, 3, None, 50_000)
            assert_same_mean(alone.fine, finer.fine, 0.5)
            continue
        if sampler.contract.is_custom:
            continue
        level = next(k for k in range(hierarchy.first_level + 1, 9) if sampler.cost(Term(k)) >= 16)
        first, last = (correction(sampler, k) for k in (level, level + 3))
        noise = [4 * math.sqrt(one.variance / one.samples) for one in (first, last)]
        allowed = (abs(first.mean) + noise[0]) * 8 ** (-0.7 * hierarchy.weak_order) + noise[1]
        assert abs(last.mean) <= allowed + 1e-6
        if (order := hierarchy.variance_order) and last.variance > 1e-9:
            doubt = 1 + 2 * math.sqrt(first.kurtosis / first.samples + last.kurtosis / last.samples)
            assert last.variance <= doubt * first.variance * 8 ** (-0.7 * order)
