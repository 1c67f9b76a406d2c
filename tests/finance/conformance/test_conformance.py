"""Every model with every contract, under every method: refused with a reason, or right.

A part joins by its entry in job/kinds.py and the example in its docstring. Variants of the
register's pairs, such as on uneven dates, meet some methods and models in the long tests alone.
"""

import fnmatch
import functools
import math
import re

import pytest

import mlmc_dist as md
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.finance.greeks.names import GREEKS
from mlmc_dist.job.kinds import METHODS
from mlmc_dist.parts.comparisons import Pair, against
from mlmc_dist.parts.plain import Plain, changed
from tests.finance.conformance.parts import EXAMPLES, PAIRS
from tests.support import solve

HELD = [name for name, (_, contract) in PAIRS.items() if not contract.early_exercise]
EXERCISED = [name for name in PAIRS if name not in HELD]
REPEATING = ("merton", "sde")  # they meet a variant's dates as bates and local do
EVERYDAY = [name for name in HELD if name in EXAMPLES or PAIRS[name][0].kind not in REPEATING]
CASES = [name if name in EVERYDAY else pytest.param(name, marks=pytest.mark.long) for name in HELD]

ALL = "delta gamma vega rho theta"
REFUSED_GREEKS = {
    # Parts that declare nothing to differentiate.
    "sde-* rising-* jumping-* *-payoff* *-gap": ALL,
    # By model.
    "heston-* bates-*": "vega",
    "merton-* bates-*": "theta",
    "local-*": "gamma",
    # By contract.
    "*-american *-bermudan": "gamma theta",
    "*-barrier-double": "gamma",
    # By pair.
    "merton-barrier heston-barrier* bates-barrier*": "gamma",
    "merton-asian-continuous heston-asian-continuous bates-asian-continuous": "gamma",
    "heston-barrier-listed bates-barrier-listed": "rho theta",
    "local-digital* local-barrier-listed local-autocall": "vega rho theta",
}
"""A pair lacks the Greeks of every row that matches its name, and must have all the others."""


def refused_greeks(name):
    rows = (row for row in REFUSED_GREEKS if any(fnmatch.fnmatch(name, x) for x in row.split()))
    return {greek for row in rows for greek in REFUSED_GREEKS[row].split()}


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
    assert result.attrs["status"] in ("converged", "complete", "slow_decay", "wide_gap")
    return None if result.attrs["status"] == "slow_decay" else result


@functools.cache
def pair(name):
    return Pair(*PAIRS[name], run=finished, least_size=5.0)


def finished(job):
    result = solve(job)
    assert result.attrs["status"] == "converged"
    return result


def assert_hold(comparisons):
    """Each within 4 standard errors, and with errors small enough for that to mean something."""
    for one in comparisons:
        assert one.std_error + one.bias <= one.telling, str(one)
        assert one.holds(4), str(one)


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
    (model, contract), size, priced = PAIRS[name], pair(name).size, {}
    for kind in kinds:
        if kind == "mlqmc" and (auto := priced.get("auto")) and is_plain_mlqmc(auto):
            continue
        keys = size_keys(METHODS.classes[kind], 0.015 * size, contract.observations())
        if (result := attempt(model, contract, kind=kind, **keys)) is not None:
            assert_hold(pair(name).prices(result, kind))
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
    comparisons = list(pair(name).greeks())
    assert len(comparisons) == len(GREEKS) - len(refused_greeks(name))
    assert_hold(comparisons)


@pytest.mark.parametrize("name", PAIRS)
def test_the_refused_greeks_are_those_of_the_table(name):
    refused = {greek for greek in GREEKS if not accepted(*PAIRS[name], rmse=1, greeks=[greek])}
    assert refused == refused_greeks(name)


@pytest.mark.parametrize("name", EXERCISED)
def test_without_a_reason_to_exercise_early_it_is_european(name):
    """With one date; or with no interest and no dividend, when waiting is never worse."""
    model, contract = PAIRS[name]
    if "dates" in type(contract).model_fields:
        contract = changed(contract, dates=1)
    else:
        model = changed(model, rate=0)
    plain = Plain(model, contract)
    for kind, method in METHODS.classes.items():
        keys = {"kind": kind, **size_keys(method, 0.05)}
        if "fit_samples" in method.model_fields:  # a rough fit, whose gap the rmse includes
            keys |= {"steps": 8, "pilot": 1024, "fit_samples": 2048}
        asked = ["delta", "vega"] if kind == "auto" else []
        greeks = [x for x in asked if x not in refused_greeks(name)]
        if (result := attempt(model, contract, greeks=greeks, **keys)) is None:
            continue
        price, rmse = float(result["price"]), float(result["rmse"])
        assert_hold([against("A price of {}, not {}.", price, rmse, plain.price(), 0.3)])
        for greek in greeks:
            found, unit = result.sel(greek=greek), 1 if greek == "delta" else 40
            value, error = float(found["greek_value"]), float(found["greek_std_error"])
            bumped, fault = plain.greek(greek), f"A {greek} of {{}}, not {{}}."
            assert_hold([against(fault, value, error, bumped, 0.1 * unit)])


@pytest.mark.parametrize("name", CASES)
def test_levels_telescope(name):
    assert_hold(pair(name).telescoping())


@pytest.mark.parametrize("name", CASES)
def test_declared_orders_hold(name):
    assert_hold(pair(name).orders())
