"""A user's own nested expectation: E f(X), where X = E[inner | scenario]."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.custom import Function, Scale, greeks_refusal, shaped
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.nesting import (
    Estimates,
    InnerCounts,
    InnerSamples,
    NestedHierarchy,
    pooled,
    reduce_parts,
)
from mlmc_dist.core.problem import Greek, Model, Numerics
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.noise.streams import seed_sequence

_BATCH_COST = 2**22
_MOST_SCENARIOS = 2**15
_CALL_VALUES = 2**17  # from one call of `inner`, so that its arrays stay in the processor's cache
_LARGEST_VALUE = 1e74  # a batch sums fourth powers
_PROBE = 16


class Nested(Model):
    """E `function`(X), where X is the mean of `inner` in a scenario that `outer` draws.

    `outer(samples, rng)` returns scenarios along its first axis. `inner(scenarios, samples, rng)`
    returns independent values by scenario and sample. A job with this model has no contract.

    Example:
        >>> model = md.Nested(
        ...     outer=lambda samples, rng: rng.standard_normal(samples),
        ...     inner=lambda y, samples, rng: y[:, None] + rng.standard_normal((len(y), samples)),
        ...     function=lambda x: x.clip(min=0),
        ... )
    """

    kind: Literal["nested"] = "nested"
    outer: Function = Field(description="a function of (samples, rng) that returns scenarios")
    inner: Function = Field(description="a function of (scenarios, samples, rng)")
    function: Function | None = Field(
        default=None, description="a function of an array of X, or none for X itself"
    )
    inner_samples: InnerSamples = None
    scale: Scale = None

    def sampler(self, numerics: Numerics) -> "NestedSampler":
        for key in ("scheme", "treatment"):
            if value := getattr(numerics, key):
                raise JobError(f'method.{key} is "{value}", but your model has none. Remove it.')
        if numerics.greeks:
            raise greeks_refusal(numerics.greeks)
        if numerics.steps and self.inner_samples:
            raise self.refusal("inner_samples", "and method.steps gives that too. Keep one.")
        first = numerics.steps or self.inner_samples
        return NestedSampler(self, InnerCounts.of(first, numerics.refinement))


@dataclass(frozen=True)
class NestedSampler:
    """Its cost is the number of inner samples."""

    model: Nested
    counts: InnerCounts
    keeps_values: bool = False

    def quantity(self) -> Self:
        return replace(self, counts=self.counts.near(), keeps_values=True)

    def focused(self, thresholds: tuple[float, ...]) -> Self:
        return replace(self, counts=self.counts.near(thresholds))

    def cost(self, term: Term) -> float:
        return float(self.counts.usual(term.fine))

    def batch_size(self, term: Term) -> int:
        return max(1, min(_MOST_SCENARIOS, int(_BATCH_COST / self.cost(term))))

    def choices(self) -> dict[str, str]:
        return {}

    def greeks(self) -> tuple[Greek, ...]:
        return ()

    def hierarchy(self) -> Hierarchy:
        is_linear = self.model.function is None and not self.keeps_values
        return NestedHierarchy(
            self.cost,
            self.counts.refinement,
            last_level=self.counts.last_level,
            exact_level=0 if is_linear else None,
            weak_order=2.0 if self.keeps_values else 1.0,
            scale=self.model.scale,
            jump=self.model.scale or 0.0,
            jump_may_hide=False,
            order_is_known=True,
            inner_samples=self.counts.first,
            growth=self.counts.refinement**self.counts.order if self.model.function else 1,
        )

    def sample(self, batch: Batch) -> SufficientStats:
        rng, term = np.random.default_rng(seed_sequence(batch)), batch.series.term
        outer = _checked_scenarios(self.model.outer(batch.samples, rng), batch.samples)
        scenarios = _Scenarios(self.model, outer, rng, 1 if term.coarse is None else 2)
        parts = self.counts.sample(scenarios, batch.samples, term, quantity=self._function)
        if not batch.start:
            scenarios.check_independence()
        return reduce_parts(parts, self._function, parts.samples, keeps_values=self.keeps_values)

    def _function(self, x: Doubles) -> Doubles:
        if self.model.function is None:
            return x
        with np.errstate(all="ignore"):  # what is not finite is reported below
            returned = self.model.function(x.flatten())
        if np.ndim(returned) == 0:
            raise ValueError(
                f"model.function returned one number for {x.size} values of X. It must work on "
                "each entry of an array, as np.maximum(x, 0) does"
            )
        values = shaped(returned, (x.size,), "model.function")
        for k in np.flatnonzero(~(abs(values) < _LARGEST_VALUE))[:1].tolist():
            raise ValueError(
                f"model.function returned {values[k]:g} at X = {x.flat[k]:g}. It is given means of "
                "a few inner samples, so it must be finite wherever those may lie"
            )
        return values.reshape(x.shape)


@dataclass(frozen=True)
class _Scenarios:
    model: Nested
    outer: NDArray[Any]
    rng: np.random.Generator
    sides: int

    def estimate(self, chosen: Indices, samples: int) -> Estimates:
        found, width = np.empty((2, len(chosen))), max(1, _CALL_VALUES // samples)
        for start in range(0, len(chosen), width):
            found[:, start : start + width] = self._moments(chosen[start : start + width], samples)
        return Estimates(*(np.broadcast_to(x, (self.sides, len(chosen))) for x in found))

    def check_independence(self) -> None:
        """Noise that is drawn once and added to every scenario would make the error bar false."""
        first, second = self._inner(np.zeros(2, np.int64), _PROBE)
        if np.array_equal(first, second) and len(np.unique(first)) == _PROBE:
            raise ValueError(
                "model.inner gave two scenarios the same random numbers. Draw an array of the "
                "shape (len(scenarios), samples) from rng"
            )

    def _moments(self, chosen: Indices, samples: int) -> Estimates:
        so_far = Estimates(*np.zeros((2, len(chosen))))
        for seen in range(0, samples, _CALL_VALUES):
            values = self._inner(chosen, more := min(_CALL_VALUES, samples - seen))
            mean = np.einsum("ij->i", values) / more
            squares = np.einsum("ij,ij->i", values, values) / more
            if not squares.max() < _LARGEST_VALUE**2:
                row, column = np.argwhere(~(abs(values) < _LARGEST_VALUE))[0]
                raise ValueError(
                    f"model.inner returned {values[row, column]:g} in the scenario "
                    f"{self.outer[chosen[row]]}. Mend it there, since leaving samples out would "
                    "bias the mean"
                )
            so_far = pooled(so_far, seen, Estimates(mean, (squares - mean**2).clip(min=0)), more)
        return so_far

    def _inner(self, chosen: Indices, samples: int) -> Doubles:
        returned = self.model.inner(self.outer[chosen], samples, self.rng)
        if np.ndim(returned) == 0:
            raise ValueError(
                f"model.inner returned {returned!r}, where numbers of shape "
                f"{(len(chosen), samples)} were expected: by scenario and sample"
            )
        return shaped(returned, (len(chosen), samples), "model.inner")


def _checked_scenarios(returned: Any, samples: int) -> NDArray[Any]:
    """A tuple of arrays is refused even where it has the right length by chance."""
    scenarios = None if isinstance(returned, tuple) else np.asarray(returned)
    if scenarios is None or scenarios.shape[:1] != (samples,):
        is_array = scenarios is not None and math.prod(scenarios.shape) > 1
        found = f"shape {np.shape(returned)}" if is_array else type(returned).__name__
        raise ValueError(
            f"model.outer returned {found}, where one array with {samples} scenarios along its "
            "first axis was expected. Join several arrays with np.column_stack"
        )
    return scenarios
