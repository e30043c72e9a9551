from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from aocsi_agents import Agent
from aocsi_bench.rollout import stopwatch
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import load_scenario


class Clock(event.Listener):
    """It moves by hand, and by 1000 in each compilation."""

    now = 0.0

    def on_start(self, _):
        self.now += 1000

    def on_end(self, _):
        pass


@pytest.fixture
def clock(monkeypatch):
    with event.install_listener("numba:compile", Clock()) as clock:
        monkeypatch.setattr(stopwatch, "perf_counter", lambda: clock.now)
        yield clock


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_runs_seconds_leave_out_compilation(clock):
    callee = numba.njit(lambda: 1)
    caller = numba.njit(lambda: callee())

    class Slow(Agent):
        def act(self, obs, info):
            caller()
            clock.now += 1
            return [0] * self.problem.n_users

    outcome = run(Slow(), load_scenario("trap-small", horizon=5), 0, Protocol(2, 1))
    assert clock.now >= 2015
    assert outcome.seconds == pytest.approx(15)


def test_only_the_thread_that_compiles_is_stopped(clock):
    with ThreadPoolExecutor(1) as other:

        def readings():
            return stopwatch.working_time(), other.submit(stopwatch.working_time).result()

        before = readings()
        other.submit(global_compiler_lock.acquire).result()
        clock.now += 7
        other.submit(global_compiler_lock.release).result()
        clock.now += 2
        assert readings() == pytest.approx((before[0] + 9, before[1] + 2))
