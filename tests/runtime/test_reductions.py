"""A reduction that the package has never seen runs, merges, is stored and resumes."""

from typing import ClassVar, NamedTuple

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.core.lanes import Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.reductions import CODECS
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.checkpoint import Checkpoint, decode, encode

SERIES = Series(Term(0))


class Largest(NamedTuple):
    samples: int
    value: float
    codec = "largest"

    def merge(self, other):
        return Largest(self.samples + other.samples, max(self.value, other.value))

    def is_finite(self):
        return np.isfinite(self.value)


class LargestCodec:
    name = "largest"
    dimensions: ClassVar = {"largest": ("largest_row", "field")}

    def encode(self, rows):
        return {"largest": np.array(rows)}

    def decode(self, arrays):
        return [Largest(int(samples), value) for samples, value in arrays["largest"]]


class Counting(NamedTuple):
    """Sample i is i × `unit`. It is its own estimator, and asks for 95 samples."""

    unit: float = 1.0

    def cost(self, term):
        return 1.0

    def batch_size(self, term):
        return 10

    def sample(self, batch):
        values = np.arange(batch.start, batch.start + batch.samples)
        top = Largest(len(values), (values.max() + 1) * self.unit)
        return {"top": top, PRICE: TermMoments(Moments.of(values))}

    def plan(self, ledger):
        return {SERIES: 95}


def advance(state, sampler, batches=100):
    agenda = Agenda([Lane("lane", 0, "", sampler, sampler)], state)
    for _ in range(batches):
        for piece in agenda.take(0):
            piece.record(piece.work())
    return state


def test_it_is_stored_beside_moments_and_resumes(monkeypatch):
    monkeypatch.setitem(CODECS, "largest", LargestCodec())
    saved = encode(Checkpoint({}, {}, advance(RunState(), Counting(), batches=4)))
    assert decode(saved).state.ledger("lane")[SERIES].stats["top"] == (40, 40)
    stats = advance(decode(saved).state, Counting()).ledger("lane")[SERIES].stats
    assert stats["top"] == (95, 95)
    assert stats[PRICE].correction.mean == pytest.approx(47)

    monkeypatch.undo()
    with pytest.raises(md.StoreError, match="unknown reduction 'largest'"):
        decode(saved)


def test_it_says_for_itself_whether_it_is_finite():
    with pytest.raises(md.SamplingError, match="top is not finite"):
        advance(RunState(), Counting(np.inf))
