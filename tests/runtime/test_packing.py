"""Any packing of batches, in any order and through any checkpoints, gives the same bits."""

import itertools
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, TermMoments
from mlmc_dist.core.reductions import CODECS
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.runtime.agenda import Agenda
from mlmc_dist.runtime.checkpoint import Checkpoint, decode, encode

SERIES = Series(Term(0)), Series(Term(1, 0))


class Brackets(NamedTuple):
    """Shows the order of its merges, which rounding might hide."""

    samples: int
    text: str
    codec = "brackets"

    def merge(self, other):
        return Brackets(self.samples + other.samples, f"({self.text} {other.text})")

    def is_finite(self):
        return True


class BracketsCodec:
    name = "brackets"
    dimensions: ClassVar = {"brackets": ("byte",)}

    def encode(self, rows):
        text = "\n".join(f"{one.samples}:{one.text}" for one in rows)
        return {"brackets": np.frombuffer(text.encode(), np.uint8)}

    def decode(self, arrays):
        rows = (row.split(":") for row in arrays["brackets"].tobytes().decode().splitlines())
        return [Brackets(int(samples), text) for samples, text in rows]


@pytest.fixture(autouse=True, scope="module")
def _registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(CODECS, "brackets", BracketsCodec())
        yield


class Rounds:
    """A sampler and its estimator, which asks each series for these totals in turn."""

    def __init__(self, totals, size, series=SERIES):
        self.totals, self.size, self.series, self.sampled = totals, size, series, []

    def plan(self, ledger):
        have = ledger[self.series[0]].samples if ledger else 0
        return dict.fromkeys(self.series, next((n for n in self.totals if n > have), have))

    def forecast(self, ledger):
        return 0.0

    def cost(self, term):
        return 4.0**term.fine

    def batch_size(self, term):
        return self.size

    def sample(self, batch):
        self.sampled.append(batch)
        values = np.random.default_rng(batch.start).lognormal(size=batch.samples)
        return {PRICE: TermMoments.of(values), "order": Brackets(batch.samples, str(batch.start))}

    def agenda(self, state):
        return Agenda([Lane("lane", 0, "", self, self)], state)


def take(agenda, batches):
    """The next piece, of up to so many batches."""
    (piece,) = agenda.backlog.take(0)
    request, first = piece.request, piece.batches.start
    while agenda.backlog and len(piece.batches) < batches:
        following = agenda.backlog.head
        if (following.request, following.batches.start) != (request, piece.batches.stop):
            break
        piece = piece._replace(batches=range(first, agenda.take(0)[0].batches.stop))
    return piece


def finish(agenda):
    while pieces := agenda.take(0):
        pieces[0].record(pieces[0].work())
    assert agenda.is_done
    return agenda.state


def test_the_tree_is_the_one_that_stores_rely_on():
    stats = finish(Rounds([11, 16], 1).agenda(RunState())).ledger("lane")[SERIES[0]].stats
    first = "(((((0 1) (2 3)) ((4 5) (6 7))) (8 9)) 10)"
    assert stats["order"].text == f"(({first} 11) ((12 13) (14 15)))"


@settings(max_examples=40)
@given(
    steps=st.lists(st.integers(1, 70), min_size=1, max_size=3),
    size=st.integers(1, 5),
    random=st.randoms(use_true_random=False),
)
def test_any_packing_order_and_interruption_gives_the_same_bits(steps, size, random):
    totals = list(itertools.accumulate(steps))
    expected = finish(Rounds(totals, size).agenda(RunState()))
    sampler, reported, kills = Rounds(totals, size), [], 2
    agenda, flying = sampler.agenda(RunState()), []
    while not agenda.is_done:
        while agenda.backlog and (not flying or random.random() < 0.7):
            flying.append(take(agenda, random.randint(1, 20)))
        piece = flying.pop(random.randrange(len(flying)))
        sampler.sampled.clear()
        nodes = piece.work()
        reported += sampler.sampled
        for node in random.sample(nodes, len(nodes)):
            piece.record([node])
        if kills and random.random() < 0.1:
            saved = decode(encode(Checkpoint({}, {}, agenda.state))).state
            assert saved.spent() == saved.pooled().spent() == agenda.spent
            agenda, flying, kills = sampler.agenda(saved), [], kills - 1
    assert agenda.state == expected
    assert len(set(reported)) == len(reported)  # nothing that had been reported was run again


def test_what_is_held_behind_a_slow_batch_hardly_grows():
    agenda = Rounds([4096], 1, SERIES[:1]).agenda(RunState())
    slow, held = take(agenda, 1), lambda: len(agenda.state.ledger("lane")[SERIES[0]].ahead)
    while agenda.backlog:
        (piece := take(agenda, 100)).record(piece.work())
        assert held() <= 24
    assert agenda.levels() == ((0, 4095, 4096),)
    slow.record(slow.work())
    assert (agenda.is_done, held()) == (True, 0)


def test_a_gap_is_filled_before_later_batches_are_taken():
    piece = take(agenda := Rounds([4096], 1, SERIES[:1]).agenda(RunState()), 100)
    agenda.backlog.put_back(piece._replace(batches=piece.batches[50:]))
    assert take(agenda, 10).batches == piece.batches[50:60]


def test_a_term_goes_singly_until_it_has_been_timed_and_then_by_the_clock():
    backlog = Rounds([1000], 1, SERIES[:1]).agenda(RunState()).backlog
    (first,) = backlog.take(60)
    assert (len(first.batches), backlog.seconds) == (1, 0)
    backlog.learn([first], 0.01)
    assert backlog.seconds == pytest.approx(9.99)
    assert [piece.batches for piece in backlog.take(0.5)] == [range(1, 51)]
    assert backlog.seconds == pytest.approx(9.49)


def test_a_task_takes_one_terms_batches_from_all_the_lanes_that_share_a_sampler():
    shared, other = Rounds([2], 1), Rounds([2], 1)
    lanes = [Lane(str(k), 0, str(k), x, x) for k, x in enumerate([shared] * 9 + [other])]
    backlog = Agenda(lanes, RunState()).backlog
    backlog.learn(backlog.take(1), 0.1)
    pieces = backlog.take(1)
    assert [len(piece.batches) for piece in pieces] == [1, 2, 2, 2, 2, 1]
    assert {(piece.request.name, piece.request.sampler) for piece in pieces} == {
        (backlog.head.request.name, shared)
    }


def test_batches_that_another_release_cut_otherwise_are_taken_again():
    agenda = Rounds([40], 5).agenda(state := RunState())
    agenda.take(0)
    piece = take(agenda, 3)
    piece.record(piece.work())
    assert state.spent() == 60
    assert finish(Rounds([40], 4).agenda(state)) == finish(Rounds([40], 4).agenda(RunState()))


def test_the_costliest_batches_of_all_lanes_come_first():
    cheap, costly = Rounds([3], 1), Rounds([2], 1, (SERIES[0], Series(Term(3, 2))))
    agenda = Agenda([Lane(str(k), 0, "", x, x) for k, x in enumerate([cheap, costly])], RunState())
    order = [agenda.take(0)[0].request.cost for _ in range(10)]
    assert order == [64, 64, 4, 4, 4, 1, 1, 1, 1, 1]


def test_a_later_round_goes_first_only_if_it_is_known_to_be_slow():
    for seconds, costs in (0.001, [1, 64]), (10.0, [64, 1]):
        ahead, behind = Rounds([1, 2], 1, [Series(Term(3, 2))]), Rounds([1], 1, SERIES[:1])
        lanes = [Lane(str(k), 0, "", x, x) for k, x in enumerate([ahead, behind])]
        agenda = Agenda(lanes, RunState())
        (piece,) = agenda.take(0)
        agenda.backlog.learn([piece], seconds)
        piece.record(piece.work())
        assert [agenda.take(0)[0].request.cost for _ in costs] == costs


class Summing:
    """A fit of one round, whose sum depends on its order."""

    def tasks(self, fitted):
        return [] if fitted else [lambda k=k: {"sum": np.array(1 / k)} for k in range(1, 51)]

    def merge(self, earlier, later):
        return {"sum": earlier["sum"] + later["sum"]}

    def absorb(self, fitted, results):
        (total,) = results
        return total

    def costs(self, fitted):
        return [2.0] * 50

    def cost(self):
        return 100.0


@given(st.randoms(use_true_random=False))
def test_each_term_may_wait_for_a_fit_that_merges_alike_in_any_packing(random):
    sampler = Rounds([3], 2)
    source = FittedByTerm(
        sampler.cost, lambda term: Fitted(str(term), Summing(), lambda _: sampler)
    )
    lanes = [Lane("lane", 0, "", sampler, source)]
    agenda, pieces = Agenda(lanes, RunState()), []
    assert agenda.forecast() == 215
    while agenda.backlog:
        pieces.append(take(agenda, random.randint(1, 9)))
    for piece in random.sample(pieces, len(pieces)):
        piece.record(piece.work())
    assert (agenda.spent, sampler.sampled) == (200, [])
    state, expected = finish(agenda), finish(Agenda(lanes, RunState()))
    assert state == expected
    assert state.fits["level 0"]["sum"] == pytest.approx(sum(1 / k for k in range(1, 51)))
    assert Agenda(lanes, state).spent == 215
