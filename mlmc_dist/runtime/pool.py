"""Keeping every worker supplied: send it visits, record their reports, and make good its loss."""

import contextlib
import itertools
import math
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Collection, Sequence
from typing import Any

from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.runtime import pieces
from mlmc_dist.runtime.agenda import Agenda, Opening
from mlmc_dist.runtime.clusters import Capacity, Cluster
from mlmc_dist.runtime.clusters.base import PAUSED, Limit
from mlmc_dist.runtime.courier import Answer, Courier, Lost
from mlmc_dist.runtime.posts import Post, share_out
from mlmc_dist.runtime.same_code import SameCode
from mlmc_dist.runtime.shift import Report, Timing
from mlmc_dist.runtime.tasks import release
from mlmc_dist.runtime.visits import Visit

_MOST_AT_ONCE = 32  # reports to record before their workers are given more
_MOST_HELD_BYTES = 2**29  # of results that wait for their siblings, as behind a frozen worker
_MOST_LOSSES = 8  # of workers that held one piece
_MOST_GENERATIONS = 4  # of workers that come and go while no task ends
_QUIET_SECONDS = 60
_PAUSE_SECONDS = 30  # for which a paused worker may keep short units
_LEAST_GRACE = 1.0  # seconds for the running units to end, once one has failed


class Pool:
    """Which worker runs a unit, and when, depends on the clock. What it returns does not."""

    def __init__(
        self,
        agenda: Agenda,
        cluster: Cluster,
        functions: Collection[Callable[..., Any]] = (),
        opening: Sequence[Opening] = (),
    ) -> None:
        """A worker checks the user's `functions`, and then runs `opening`, before any piece."""
        self.failure: Exception | None = None
        """That of a unit. It is raised once the others that were running have had time to end."""
        self._agenda, self._backlog = agenda, agenda.backlog
        self._opening, self._check = opening, SameCode.of(functions)
        self._has_functions = bool(functions)
        self._run = uuid.uuid4().hex
        self._numbers = itertools.count(1)
        self._courier = Courier(cluster, self._run)
        self._capacity = Capacity({})
        self._posts: dict[str, Post] = {}
        self._flying: dict[Answer, Post] = {}
        self._result_bytes = self._report_bytes = 0.0
        self._deadline = math.inf
        self._began = self._heard = time.monotonic()
        self._fruitless: set[str] = set()
        self._most_workers = 1

    @property
    def note(self) -> str:
        if self.failure:
            return "a batch has failed; waiting for those that are running"
        quiet = time.monotonic() - self._heard
        return f"no task has ended for {quiet // 60:.0f} min" if quiet > _QUIET_SECONDS else ""

    def watch(self, capacity: Capacity) -> None:
        """Follow the workers. Raise a ClusterError if they keep leaving before any task ends."""
        self._capacity = capacity
        for post in list(self._posts.values()):
            if post.worker not in capacity.threads:
                self._lose(post, "the worker left")
            elif self._is_stuck(post):
                self._lose(post, "the worker paused for want of memory")
        for worker in capacity.threads:
            if worker not in self._posts:
                self._open(worker)
            self._posts[worker].limit = capacity.limits.get(worker, Limit())
        self._fruitless.update(capacity.threads)
        self._most_workers = max(self._most_workers, len(capacity.threads))
        gone = len(self._fruitless) - len(capacity.threads)
        if gone > _MOST_GENERATIONS * self._most_workers:
            raise ClusterError(
                f"{gone} workers in a row left without finishing a task. "
                "Give them more wall time or memory; their logs say why they stopped."
            )

    def fill(self) -> None:
        """Visit each worker that has room for more work, or holds some and has no visit."""
        if not (posts := self._posts.values()):
            return
        is_full = self._agenda.held * self._result_bytes > _MOST_HELD_BYTES
        is_paused = bool(self.failure) or (is_full and any(post.units for post in posts))
        shares, timing = share_out(self._backlog, posts, self._report_bytes, is_paused=is_paused)
        remote = []
        for post, share in shares.items():
            if share or (post.units and not post.visits):
                visit = self._visit(post, share, timing)
                if post.worker == self._capacity.here:
                    self._flying[self._courier.send_here(visit, copied=self._has_functions)] = post
                else:
                    remote.append((visit, post))
        if remote:
            visits, visited = zip(*remote, strict=True)
            self._flying.update(zip(self._courier.send(visits), visited, strict=True))

    def collect(self, timeout: float) -> None:
        """Wait for a visit to end, and record the reports of those that have."""
        ended: list[Answer] = []
        with contextlib.suppress(queue.Empty):
            while len(ended) < _MOST_AT_ONCE:
                ended.append(self._courier.ended.get(not ended, timeout))
        for answer in ended:
            if post := self._flying.pop(answer, None):
                post.visits -= 1
                self._courier.forget(answer)
                self._read(post, answer)
        is_drained = not any(post.visits or post.units for post in self._posts.values())
        if self.failure and (is_drained or time.monotonic() > self._deadline):
            raise self.failure

    def close(self) -> None:
        self._courier.close(self._posts.values())

    def _open(self, worker: str) -> None:
        shift = f"{self._run}-{next(self._numbers)}"
        self._posts[worker] = Post(worker, self._capacity.threads[worker], shift)

    def _visit(self, post: Post, share: Sequence[pieces.Piece], timing: Timing) -> Visit:
        numbered = {next(self._numbers): piece for piece in share}
        for number, piece in numbered.items():
            post.hold(number, piece, self._backlog.pace.seconds(piece))
        post.visits += 1
        steps: list[Callable[[], Any]] = [self._check, *(step.work for step in self._opening)]
        opening = [] if post.identity else steps
        work = {number: piece.work for number, piece in numbered.items()}
        where = post.shift, next(self._numbers), post.worker, post.threads
        return Visit(*where, opening, work, timing, is_last=bool(self.failure))

    def _read(self, post: Post, answer: Answer) -> None:
        try:
            (opened, report), size = answer.result()
        except Lost as error:
            return self._lose(post, str(error))
        except Exception as error:
            raise _explained(error)  # noqa: B904, as it sets the cause
        if not report.identity or post.identity not in (None, report.identity):
            return self._lose(post, "the worker started again")
        for step, result in zip(self._opening, opened[1:], strict=False):
            step.record(result)
        post.identity = report.identity
        if nodes := sum(len(outcome.nodes) for outcome in report.outcomes.values()):
            self._result_bytes = (self._result_bytes + size / nodes) / 2
            self._report_bytes = (self._report_bytes + size) / 2
            self._heard = time.monotonic()
            self._fruitless.clear()
        return self._record(post, report)

    def _record(self, post: Post, report: Report) -> None:
        for number, (nodes, seconds, handed_back, failed) in report.outcomes.items():
            piece = post.held[number].piece
            post.release(number, [handed_back, *failed, *(node.covered for node in nodes)])
            if handed_back:
                self._backlog.add(piece._replace(units=handed_back))
            if nodes:
                self._backlog.pace.learn(piece, sum(node.leaves for node in nodes), seconds)
                piece.record(nodes)
        if report.failure and not self.failure:
            self.failure = _explained(pickle.loads(report.failure))
            self._deadline = time.monotonic() + self._grace()

    def _grace(self) -> float:
        """Twice what the slowest running unit should take, or may have taken if that is unknown."""
        pace, age = self._backlog.pace, time.monotonic() - self._began
        return _LEAST_GRACE + 2 * max(post.expected(pace, age) for post in self._posts.values())

    def _is_stuck(self, post: Post) -> bool:
        """A large unit may pause its worker until it ends, so it is given time to."""
        if post.limit != PAUSED or not post.units:
            post.unpaused_at = time.monotonic()
            return False
        patience = _PAUSE_SECONDS + 3 * post.expected(self._backlog.pace, math.inf)
        return time.monotonic() - post.unpaused_at > patience

    def _lose(self, post: Post, cause: str) -> None:
        for answer in [answer for answer, one in self._flying.items() if one is post]:
            del self._flying[answer]
            self._courier.forget(answer)
        del self._posts[post.worker]
        for held in post.held.values():
            if (losses := held.piece.losses + 1) >= _MOST_LOSSES:
                raise ClusterError(
                    f"A task was lost {_MOST_LOSSES} times. It may crash its worker, or need more "
                    f"memory or wall time than one has. The last time, {cause}."
                )
            for units in held.unreported():
                self._backlog.add(held.piece._replace(units=units, losses=losses))


def _explained(error: Exception) -> Exception:
    if isinstance(error, SamplingError | ClusterError):
        return error
    explained = ClusterError(
        f"A task failed with {type(error).__name__}: {error}. "
        f"The scheduler and every worker need mlmc_dist {release()}."
    )
    explained.__cause__ = error
    return explained
