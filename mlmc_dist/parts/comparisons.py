"""The tests by sampling of a model with a contract, ours or a user's. Each compares two numbers."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.moments import Moments, TermMoments, moments_of
from mlmc_dist.core.own_parts import is_own
from mlmc_dist.core.problem import LevelSampler, Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.finance.greeks.names import GREEKS
from mlmc_dist.job.schema import Job
from mlmc_dist.job.study import Problem
from mlmc_dist.parts.plain import Plain, Reference
from mlmc_dist.runtime.tasks import sample_batch

_SHARE_OF_ORDER = 0.7  # by which three levels must fall


class Comparison(NamedTuple):
    fault: str
    """What is wrong if the two differ: a sentence with a place for each."""
    found: float
    expected: float
    std_error: float = 0.0
    bias: float = 0.0
    telling: float = 0.0
    """The error up to which their agreement means something."""
    slack: float = 0.0
    is_doubtful: bool = False
    """Rare events may explain a difference."""

    def holds(self, errors: float, slack: float = 0.0) -> bool:
        allowed = errors * self.std_error + self.bias + self.slack + slack
        return bool(abs(self.found - self.expected) <= allowed)

    def __str__(self) -> str:
        return self.fault.format(f"{self.found:.5g}", f"{self.expected:.5g}")


def against(fault: str, value: float, error: float, plain: Reference, telling: float) -> Comparison:
    noise = math.hypot(error, plain.std_error)
    return Comparison(fault, value, plain.value, noise, plain.bias, telling)


@dataclass(frozen=True)
class Pair:
    model: Any
    contract: Any
    """None if the model is a level sampler, which has only `telescoping`."""
    run: Callable[[Job], xr.Dataset]
    least_size: float
    """Errors are measured against the price, or against this if that is smaller."""

    @functools.cached_property
    def plain(self) -> Plain:
        return Plain(self.model, self.contract)

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem.of(self.model, self.contract)

    @property
    def size(self) -> float:
        return max(abs(self.plain.price().value), self.least_size)

    def job(self, method: Any) -> Job:
        return Job(model=self.model, contract=self.contract, method=method)

    def prices(self, result: xr.Dataset, method: str) -> Iterator[Comparison]:
        """A result's price, and its formula's if it has one."""
        plain, telling = self.plain.price(), 0.15 * self.size
        value, noise = (result[key].values.flat[0] for key in ("price", "std_error"))
        error = math.hypot(noise, np.nan_to_num(result["bias"]))
        unlike = "{}, and plain paths on a fine grid give {}."
        yield against(f"The {method} method gives {unlike}", value, error, plain, telling)
        if np.isfinite(exact := float(result["reference"])):
            yield against(f"The declared formula gives {unlike}", exact, 0, plain, telling)

    def greeks(self) -> Iterator[Comparison]:
        """Those that it has. Gamma and theta get a longer run if their error would hide a fault."""
        kinds = [kind for kind in GREEKS if self._has(kind)]
        if is_own(self.model.__class__) or is_own(self.contract.__class__):
            kinds = [kind for kind in kinds if kind != "theta"]  # we cannot move their dates
        spot, deviation = np.ravel(self.model.spot)[0] if kinds else 1, self._deviation()
        units = dict(zip(GREEKS, [10 / spot, 50 / spot**2, 5, 5, 1], strict=True))
        bumped = {kind: self.plain.greek(kind, deviation) for kind in kinds}
        found = self._estimates(kinds, 2**13)

        def is_rough(kind: str) -> bool:
            (_, error), (_, noise, bias) = found[kind], bumped[kind]
            return 4 * error > 4 * noise + bias

        rough = [kind for kind in kinds if kind in ("gamma", "theta") and is_rough(kind)]
        for kind, (value, error) in (found | self._estimates(rough, 2**16)).items():
            fault = (
                f"Its {kind} is {{}}, and bumped prices give {{}}: it is less smooth than declared."
            )
            yield against(fault, value, error, bumped[kind], 0.25 * self.size * units[kind])

    def telescoping(self) -> Iterator[Comparison]:
        fault = (
            "Its levels do not telescope: a level has the mean {} alone, and {} as the coarse side "
            "of a correction. Compute a level in the same way on either side."
        )
        for sampler in self._samplers():
            first = max(0, sampler.hierarchy().first_level - 3) + 1
            alone = sample(sampler, Term(first), 100_000 >> first - 1).fine
            coarse = sample(sampler, Term(first + 2, first), 20_000).coarse
            yield self._same_mean(fault, alone, coarse)

    def orders(self) -> Iterator[Comparison]:
        """A payoff's function declares only the best orders that can be hoped for."""
        fault = (
            "It declares that its dates alone matter, but its mean is {} on them and {} on a finer "
            "grid. It looks beyond its observations, or its steps are not exact."
        )
        for sampler in self._samplers():
            if sampler.hierarchy().is_exact(0):
                alone, finer = sample(sampler, Term(0), 100_000), sample(sampler, Term(3), 50_000)
                yield self._same_mean(fault, alone.fine, finer.fine)
            elif not hasattr(self.contract, "function"):
                yield from self._decay(sampler)

    def _decay(self, sampler: LevelSampler) -> Iterator[Comparison]:
        hierarchy, rounding = sampler.hierarchy(), 2e-7 * self.least_size
        levels = itertools.count(hierarchy.first_level + 1)
        level = next(k for k in levels if sampler.cost(Term(k)) >= 16)
        first, last = (_correction(sampler, k) for k in (level, level + 3))

        def at_most(what: str, found: float, most: float) -> Comparison:
            fault = (
                f"From level {level} to {level + 3}, the {what} of its corrections falls more "
                f"slowly than declared: it ends at {{}}, and should be below {most:.3g}."
            )
            return Comparison(fault, found, 0.0, slack=most)

        before, after = (4 * math.sqrt(one.variance / one.samples) for one in (first, last))
        fall = 8 ** (-_SHARE_OF_ORDER * (hierarchy.weak_order or 0))
        yield at_most("mean", abs(last.mean), (abs(first.mean) + before) * fall + after + rounding)
        if (order := hierarchy.variance_order) and last.variance > 1e3 * rounding**2:
            doubt = 1 + 2 * math.sqrt(first.kurtosis / first.samples + last.kurtosis / last.samples)
            most = doubt * first.variance * 8 ** (-_SHARE_OF_ORDER * order)
            fallen = at_most("variance", last.variance, most if first.variance else math.inf)
            yield fallen._replace(is_doubtful=has_few_events(last))

    def _same_mean(self, fault: str, a: Moments, b: Moments) -> Comparison:
        noise = math.sqrt(a.variance / a.samples + b.variance / b.samples)
        size = self.least_size
        return Comparison(fault, a.mean, b.mean, noise, telling=0.1 * size, slack=2e-10 * size)

    def _samplers(self) -> Iterator[LevelSampler]:
        """With each treatment, under the default scheme and the best."""
        if (trade := self.problem.trade) is None:
            yield self.problem.sampler(Numerics())
            return
        traits, contract = trade[0].traits, trade[1]
        for scheme in dict.fromkeys([traits.schemes[0].name, traits.best_scheme.name]):
            for treatment in contract.treatments if contract.observations() is None else [None]:
                yield self.problem.sampler(Numerics(scheme=scheme, treatment=treatment))

    def _deviation(self) -> float:
        return self.problem.trade[0].deviation if self.problem.trade else 1.0

    def _has(self, greek: str) -> bool:
        try:
            self.job({"rmse": 1, "greeks": [greek]})
        except JobError:
            return False
        return True

    def _estimates(self, kinds: Sequence[str], pilot: int) -> dict[str, tuple[float, float]]:
        """Of the first asset, which is listed first."""
        if not kinds:
            return {}
        result = self.run(self.job({"rmse": 0.01 * self.size, "pilot": pilot, "greeks": kinds}))
        columns = (result[x].values.tolist() for x in ("greek", "greek_value", "greek_std_error"))
        rows = reversed(list(zip(*columns, strict=True)))
        return {greek.partition("_")[0]: (value, error) for greek, value, error in rows}


def sample(sampler: LevelSampler, term: Term, samples: int) -> TermMoments:
    return moments_of(sample_batch(sampler, Batch(0, "test", Series(term), 0, samples)))


def _correction(sampler: LevelSampler, level: int) -> Moments:
    term = Term(level, level - 1)
    found = sample(sampler, term, max(2**19 >> level, 256)).correction
    return sample(sampler, term, 8 * found.samples).correction if has_few_events(found) else found


def has_few_events(moments: Moments) -> bool:
    """Whether a handful of samples decide its variance."""
    return moments.kurtosis > moments.samples / 10
