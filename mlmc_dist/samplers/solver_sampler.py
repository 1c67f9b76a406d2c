"""Samples of a solver: each a pair of evaluations on the same inputs, unless one of them fails."""

import json
import socket
import tempfile
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.failures import FAILURES, Failures, check_outputs
from mlmc_dist.core.moments import COST, PRICE, TermMoments
from mlmc_dist.core.quantity import VALUES, Values
from mlmc_dist.core.reductions import Reduction, SufficientStats
from mlmc_dist.core.terms import Batch, Term, is_quasi_random
from mlmc_dist.samplers.evaluation import VALUE, Evaluator, Failure, Outage, Outputs, described
from mlmc_dist.samplers.inputs import Draws
from mlmc_dist.samplers.ladder import LadderSampler

_MOST_DROPS = 30  # in a row, so that a level on which nothing succeeds ends the run
_MOST_SHOWN = 100  # inputs in a message


class _Failed(NamedTuple):
    level: int
    cause: Failure


class _Side(NamedTuple):
    outputs: Outputs
    dropped: int
    """The inputs that failed before these."""
    first: str
    """What went wrong with the first of those."""


@dataclass(frozen=True)
class SolverSampler(LadderSampler):
    evaluate: Evaluator
    draws: Draws
    retries: int
    skips: bool

    def batch_size(self, term: Term) -> int:
        """Costs have no unit, so even the cheapest level may take an hour."""
        return 1

    def sample(self, batch: Batch) -> SufficientStats:
        stats = self._one(batch, batch.start)
        for index in range(batch.start + 1, batch.start + batch.samples):
            later = self._one(batch, index)
            stats = {name: so_far.merge(later[name]) for name, so_far in stats.items()}
        return stats

    def _one(self, batch: Batch, index: int) -> dict[str, Reduction]:
        term = batch.series.term
        # The cheaper side goes first, since a failure that stops the run spares the other.
        found = [self._side(x, batch, index) for x in self.ladder.own_levels(term)[::-1]][::-1]
        sides, (_, dropped, first) = [x.outputs for x in found], max(found, key=lambda x: x.dropped)
        outputs = described(sides[0])
        check_outputs(outputs, described(sides[-1]))
        # It comes first, so that its merge is the one to say that the outputs differ.
        stats: dict[str, Reduction] = {FAILURES: Failures(1, dropped, first, outputs)}
        point = index if is_quasi_random(batch.series) else None
        for name in sides[0]:
            moments = TermMoments.of_one([x[name] for x in sides], point)
            stats[PRICE if name == VALUE else name] = moments
        costs = (
            (1 + x.dropped) * self.cost(Term(k)) for k, x in zip(term.levels, found, strict=True)
        )
        stats[COST] = TermMoments.of_one([sum(costs)])
        if self.keeps_values:
            stats[VALUES] = Values.of(*(np.array([side[VALUE]]) for side in sides))
        return stats

    def _side(self, level: int, batch: Batch, index: int) -> _Side:
        """The outputs on the first of the sample's inputs for which this level succeeds.

        Both sides go down one list of inputs, and each stops for itself. So a level has one
        distribution, given its own success, whether it is fine or coarse, and the sum telescopes
        to the finest level's. To drop a pair when either side fails would not do that.
        """
        inputs, first = self.draws.of(batch, index), ""
        for dropped in range(_MOST_DROPS):
            try:
                return _Side(self._tried(level, inputs), dropped, first)
            except Failure as failure:
                failed = _Failed(level, failure)
                if not self.skips or isinstance(failure, Outage):
                    raise SamplingError(self._stop(failed, inputs)) from failure
            if first:
                failed.cause.discard()
            first = first or _report(failed, inputs, keeping=False)
            inputs = self.draws.replacement(batch, index, dropped)
        raise SamplingError(
            f"{_MOST_DROPS} samples in a row failed on level {level}, which is too many to skip. "
            f"The first: {first}"
        )

    def _tried(self, level: int, inputs: Doubles) -> Outputs:
        for _ in range(self.retries):
            try:
                return self.evaluate(level, inputs)
            except Failure as failure:
                failure.discard()
        return self.evaluate(level, inputs)

    def _stop(self, failed: _Failed, inputs: Doubles) -> str:
        tries = f"It was tried {1 + self.retries} times. " if self.retries else ""
        remedy = 'Mend it, or give model.retries, or model.on_failure = "skip".'
        if isinstance(failed.cause, Outage):
            remedy = "Start it, or give model.retries to wait for it."
        return f"{_report(failed, inputs, keeping=True)}\n{tries}{remedy}"


def _report(failed: _Failed, inputs: Doubles, *, keeping: bool) -> str:
    """With all their digits, so that the evaluation can be repeated."""
    shown = json.dumps(inputs[:_MOST_SHOWN].tolist())
    if inputs.size > _MOST_SHOWN:
        shown = f"{shown[:-1]}, …]"
    if inputs.size > _MOST_SHOWN and keeping:
        with tempfile.NamedTemporaryFile("w", prefix="mlmc-", suffix=".json", delete=False) as file:
            json.dump({"level": failed.level, "inputs": inputs.tolist()}, file)
        shown += f" (all are in {file.name} on {socket.gethostname()})"
    return f"The solver failed on level {failed.level} with inputs {shown}: {failed.cause}"
