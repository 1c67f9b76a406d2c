"""`check`: the tests that our own parts pass, for one part, with a list of what is wrong."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
import xarray as xr

from mlmc_dist.core.errors import JobError, SamplingError
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.readers import show
from mlmc_dist.core.settings import Settings
from mlmc_dist.core.terms import Term
from mlmc_dist.finance.contracts.asian import Asian
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.models.gbm import GBM
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.schema import Job
from mlmc_dist.job.study import Problem
from mlmc_dist.parts.comparisons import Comparison, Pair, has_few_events, sample
from mlmc_dist.parts.contract import OwnPayoff
from mlmc_dist.parts.model import OwnSDE
from mlmc_dist.parts.own import OwnPart
from mlmc_dist.parts.probes import model_faults, payoff_faults
from mlmc_dist.results.variables import DONE
from mlmc_dist.runtime.clusters import Placement

_ERRORS = 5  # standard errors, at which dozens of comparisons seldom raise a false alarm
_SLACK = 0.05  # of a telling error, for references that are rough in ways that nothing measures
_MOST_COST = 1e9  # of any one run


def check(part: Any, *, model: Any = None, contract: Any = None) -> None:
    """Test a contract, a model or a method. An AssertionError lists all that is wrong with it.

    It gives the same verdict each time. Give times in years.

    Args:
        part: an object of your class, or a `md.Levels`, `md.SDE` or `md.Payoff`.
        model: to test a contract or a method under. By default it is `md.GBM`, with a volatility
            of 20% and the contract's `strike` or else 100 for its spot.
        contract: to test a model or a method with. By default they are options at the money.
    """
    section = part.section if isinstance(part, Settings) else ""
    given = {"model": model, "contract": contract, section: part}
    if section not in ("model", "contract", "method"):
        found = f"the class {part.__name__}" if isinstance(part, type) else show(part)
        raise JobError(f"part is {found}. Give a contract, a model or a method, with its keys.")
    faults: list[str] = []
    for pair in _pairs(given["model"], given["contract"]):
        try:
            with np.errstate(all="ignore"):
                faults += _method_faults(part, *pair) if section == "method" else _faults(*pair)
        except SamplingError as error:
            raise AssertionError(f"{part!r} cannot be sampled. {error}") from error
        if faults or section == "method":
            break
    if faults:
        lines = "".join(f"\n- {fault}" for fault in dict.fromkeys(faults))
        partners = " and ".join(repr(one) for one in pair if one and one is not part)
        raise AssertionError(f"{part!r} is wrong{partners and f', with {partners}'}:{lines}")


def _pairs(model: Any, contract: Any) -> Iterator[tuple[Any, Any]]:
    if model is None:
        strike = getattr(contract, "strike", None)
        spot = strike if isinstance(strike, int | float) and strike > 0 else 100
        assets = getattr(contract, "assets", 1) or 2
        model = GBM(spot=tuple(spot * 0.95**k for k in range(assets)), rate=0.05, volatility=0.2)
    if contract is not None or not model.takes_contract:
        yield model, contract
        return
    spots = np.ravel(model.spot or 0)
    keys: dict[str, Any] = {"strike": max(0, spots.min()), "maturity": 1}
    keys["underlying"] = "min" if model.in_years(None).asset_count() > 1 else None
    yield model, European(right="call", **keys)
    yield model, Asian(right="put", monitoring=4, **keys)


def _pair(model: Any, contract: Any) -> Pair:
    """Raises a JobError if nothing could be learnt from the two, or not in good time."""
    Job(model=model, contract=contract, method={"rmse": 1e50})
    if model.is_expensive or getattr(contract, "early_exercise", False):
        raise JobError("check takes neither expensive samples nor early exercise.")
    sampler = Problem.of(model, contract).sampler(Numerics())
    paid = sample(sampler, Term(max(sampler.hierarchy().first_level, 3)), 4096).fine
    size = math.hypot(paid.mean, math.sqrt(paid.variance) / 2)
    if not size > 0 or has_few_events(paid):
        raise JobError(
            f"Under {model!r}, too few paths matter to the price for it to be checked. Give check "
            "a model or a contract with which more do."
        )
    return Pair(model, contract, _run, size)


def _faults(model: Any, contract: Any) -> Iterator[str]:
    """A fault that a probe has found would only show again, less plainly, in what follows."""
    pair, probed = _pair(model, contract), list[str]()
    if isinstance(contract, OwnPart):
        probed += payoff_faults(model, cast(OwnPayoff, contract.in_years(None)))
    if isinstance(model, OwnPart):
        probed += model_faults(cast(OwnSDE, model.in_years(None)), contract)
    yield from (probed := probed or _failed(pair.telescoping()))
    if probed or contract is None:
        return
    yield from _failed(pair.orders())
    for kind in ("auto", "mlmc"):
        result = _run(pair.job({"kind": kind, "rmse": 0.01 * pair.size}))
        yield from _result_faults(pair, result, kind)
    yield from _failed(pair.greeks())


def _method_faults(method: Any, model: Any, contract: Any) -> Iterator[str]:
    pair = _pair(model, contract)
    try:
        result, again = (_run(pair.job(method)) for _ in range(2))
    except JobError as error:
        yield str(error)
        return
    yield from _result_faults(pair, result, method.kind)
    if not result.equals(again):
        yield "It plans otherwise each time. Let plan depend on the estimate and its keys alone."


def _result_faults(pair: Pair, result: xr.Dataset, method: str) -> Iterator[str]:
    if (status := result.attrs["status"]) not in DONE:
        yield f"The {method} method ends as {status}. {result.attrs['warnings']}"
    elif pair.contract is not None:
        yield from _failed(pair.prices(result, method))


def _failed(comparisons: Iterable[Comparison]) -> list[str]:
    failed = (one for one in comparisons if not one.holds(_ERRORS, _SLACK * one.telling))
    return [str(one) for one in failed if not one.is_doubtful]


def _run(job: Job) -> xr.Dataset:
    method = job.method.model_copy(update={"max_cost": job.method.max_cost or _MOST_COST})
    return Execution(job.model_copy(update={"method": method})).complete(Placement(workers=1))
