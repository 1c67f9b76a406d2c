"""Servers that are busy, have moved, or take one request at a time."""

import asyncio
import contextlib
import email.utils
import math
import threading
import time
import types
from unittest import mock

import numpy as np
import pytest
import umbridge
from aiohttp import web
from distributed import Client

import mlmc_dist as md
from mlmc_dist.samplers import children, server
from tests.samplers.solvers import decaying, few, serving, solver_job
from tests.support import solve


def served(url, method=None, **keys):
    return solver_job(method or few(), url=url, name="forward", **keys)


def assert_exact(result, method=None):
    expected = solve(solver_job(method or few(), function=decaying))
    assert float(result["value"]) == float(expected["value"])


@pytest.fixture
def clock(monkeypatch):
    """On which pauses take no time."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    for module in children, server:
        monkeypatch.setattr(module, "time", clock)
    return clock


def pauses(clock, faults, **keys):
    """Between a run's requests, of which the first meet these faults."""
    times, faults = [], iter(faults)

    def evaluate(level, z):
        times.append(clock.now)
        return decaying(level, z) if (fault := next(faults, "none")) == "none" else fault

    with serving(evaluate) as (url, _):
        result = solve(served(url, **keys))
    return result, np.diff(times).tolist()


@pytest.mark.parametrize("fault", [(503, "busy"), (429, "busy"), (502, "restarting"), None])
def test_pauses_grow_until_the_server_is_back(clock, fault):
    result, found = pauses(clock, [*[fault] * 8, "none", fault], retries=20)
    assert found == [0.5, 1, 2, 4, 8, 16, 30, 30, 0, 0.5, 0, 0]
    assert_exact(result)


def test_pauses_grow_while_samples_are_skipped(clock):
    assert pauses(clock, [(503, "")] * 3, on_failure="skip")[1] == [0.5, 1, 2, 0, 0, 0]


def test_a_models_own_error_is_tried_again_at_once(clock):
    assert not any(pauses(clock, [(500, "it diverged")] * 3, retries=3)[1])


@pytest.mark.parametrize(("header", "pause"), [("90", 90), ("0", 0.5), ("soon", 0.5), ("inf", 0.5)])
def test_retry_after_is_honoured(clock, header, pause):
    assert pauses(clock, [(503, "", {"Retry-After": header})], retries=1)[1][0] == pause


def test_retry_after_may_be_a_date(clock):
    date = email.utils.formatdate(time.time() + 1000, usegmt=True)
    assert 400 < pauses(clock, [(503, "", {"Retry-After": date})], retries=1)[1][0] <= 1000


def test_a_stopped_run_ends_its_pause():
    children.dismiss([(owner := children.Owner()).name], for_good=True)
    with pytest.raises(md.SamplingError, match="stopped"):
        owner.pause(math.inf)


@pytest.mark.parametrize("status", [307, 308])
def test_a_redirect_on_the_same_host_is_followed(status):
    with serving(moved=(status, "/new")) as (url, _):
        assert_exact(solve(served(url, timeout=60)))
    with serving() as (new, _), serving(moved=(status, new)) as (url, _):
        assert_exact(solve(served(url)))


def test_a_redirect_to_another_host_or_in_a_circle_is_refused():
    with serving() as (new, requests):
        for place in new.replace("127.0.0.1", "localhost"), "":
            with (
                serving(moved=(307, place)) as (url, _),
                pytest.raises(md.SamplingError, match=f"redirects to {place}/Info"),
            ):
                solve(served(url, on_failure="skip"))
    assert not requests


class Forward(umbridge.Model):
    def __init__(self, evaluate):
        super().__init__("forward")
        self.evaluate = evaluate

    def get_input_sizes(self, config):
        return [1, 1]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        return [[self.evaluate(config["level"], [x for (x,) in parameters])]]


@contextlib.contextmanager
def um_bridge(evaluate, **keys):
    """The real package's server. By itself it would listen on every interface."""
    with mock.patch.object(web, "run_app") as run_app:
        umbridge.serve_models([Forward(evaluate)], **keys)
    runner, loop = web.AppRunner(run_app.call_args.args[0]), asyncio.new_event_loop()
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_um_bridge_gives_the_bits_of_a_function(client):
    with um_bridge(decaying) as url:
        assert_exact(md.run(served(url, {"rmse": 0.3}), client=client), {"rmse": 0.3})


@pytest.mark.parametrize(
    ("evaluate", "cause"), [(lambda *_: 1 / 0, "status 500"), (lambda *_: math.nan, "nan")]
)
def test_um_bridges_failures_are_named(evaluate, cause):
    with um_bridge(evaluate) as url, pytest.raises(md.SamplingError, match=cause):
        solve(served(url))


def slow(level, z):
    time.sleep(0.1)
    return decaying(level, z)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_time_out_leaves_out_the_wait_in_the_queue(threads):
    with um_bridge(slow, max_workers=threads) as url:
        result = md.run(served(url, few(32), timeout=0.5), workers=8 * threads)
    assert_exact(result, few(32))


@pytest.mark.long
def test_it_does_so_for_the_requests_of_other_processes():
    with (
        Client(n_workers=4, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as own,
        um_bridge(slow) as url,
    ):
        own.run(__import__, "mlmc_dist.api")  # so that all of them ask from the start
        assert_exact(md.run(served(url, few(48), timeout=0.5), client=own), few(48))


@pytest.mark.long
@pytest.mark.parametrize(("workers", "threads"), [(1, 1), (8, 1), (8, 8)])
def test_only_the_evaluation_that_overruns_is_skipped(workers, threads):
    seen = []
    solve(solver_job(few(16), function=lambda level, z: seen.append(z[0]) or z[0]))

    def stalling(level, z):
        time.sleep(2 if z[0] == seen[10] else 0.05)
        return decaying(level, z)

    def failing(level, z):
        return math.nan if z[0] == seen[10] else decaying(level, z)

    with um_bridge(stalling, max_workers=threads) as url, pytest.warns(match="skipped.*timed out"):
        result = md.run(served(url, few(16), timeout=0.5, on_failure="skip"), workers=workers)
    expected = solve(solver_job(few(16), function=failing, on_failure="skip"))
    assert result["value"] == expected["value"]
    assert result["failures"].sum() == 1


def test_an_evaluation_that_overruns_does_so_on_every_try():
    with (
        um_bridge(lambda *_: time.sleep(0.8) or 0.0, max_workers=4) as url,
        pytest.raises(md.SamplingError, match=r"timed out.*\n.*tried 2 times"),
    ):
        solve(served(url, timeout=0.2, retries=1))
