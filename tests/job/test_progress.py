import pytest

from mlmc_dist.job import progress
from mlmc_dist.job.progress import Clock, StoreReminder
from mlmc_dist.runtime.agenda import LevelProgress
from mlmc_dist.runtime.driver import Progress


@pytest.fixture
def play(monkeypatch):
    """Calls a display once a second by a made-up clock, and returns its last answer."""
    now = [0.0]
    monkeypatch.setattr(progress, "time", type("Time", (), {"monotonic": lambda: now[0]}))

    def play(display, seconds, cost_at, total, levels=()):
        for now[0] in range(seconds):
            answer = display(Progress(cost_at(now[0]), total, "", "", levels))
        return answer

    return play


def test_time_left_is_known_between_results_that_come_minutes_apart(play):
    clock, levels = Clock(by_level=True), (LevelProgress(0, 1200, 1500), LevelProgress(1, 3, 8))
    text = play(clock.describe, 1400, lambda second: second // 300, 10, levels)
    assert "remaining, samples by level 0: 1,200/1,500  1: 3/8" in text
    assert clock.left(Progress(4, 10, "")) == pytest.approx(3000 - 1400, rel=0.35)


@pytest.mark.parametrize(
    ("seconds", "total", "notes"), [(25, 25, 0), (12, 600, 1), (100, 100, 1), (40, 0, 1)]
)
def test_a_long_run_is_told_once_that_it_has_no_store(play, capsys, seconds, total, notes):
    play(StoreReminder(None, ""), seconds, lambda second: min(second, total), total)
    assert capsys.readouterr().err.count("has no store") == notes


@pytest.mark.parametrize("costs", [[0, 0, 1], [0, 1, 1, 2], [0, 0, 0, 1, 1, 2]], ids=str)
def test_starting_up_foretells_no_time(play, costs):
    assert "remaining" not in play(Clock().describe, len(costs), costs.__getitem__, 12_000)


def test_time_left_leaves_out_the_wait_for_workers(play):
    left = play(Clock().left, 12, lambda second: max(0, second - 8), 20)
    assert left == pytest.approx(17)
