"""Measures each speed beside a reference, and prints the ratios.

The two sides of a pair take turns, and each keeps its best time, so other load affects both alike.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path

import gymnasium as gym
import numpy as np

from aocsi_agents import Agent, TableAgent, make_agent, whittle_index
from aocsi_bench import evaluate, upper_bound
from aocsi_bench.ceilings.lagrangian import bound_and_price
from aocsi_bench.display.text_table import aligned
from aocsi_bench.rollout.capture import counting_all
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import episodes_of, play_episode
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_bench.rollout.trial import Trial
from aocsi_gym import Scenario, load_scenario, scenario_names
from aocsi_gym.io.active_run import HARNESS_VARIABLE

Work = Callable[[], object]
ID = "AoCSISched-v0"
KINDS = {"three-state": "whittle", "fair-trap": "mgf", "busy": "mgf", "beams": "myopic"}


def best_times(*works: Work, rounds: int = 7) -> list[float]:
    """Each one's least time in seconds, after a round to warm up."""
    times = np.zeros((rounds + 1, len(works)))
    for turn, side in np.ndindex(times.shape):
        began = time.perf_counter()
        works[side]()
        times[turn, side] = time.perf_counter() - began
    return times[1:].min(axis=0).tolist()


def stepping(env: gym.Env, steps: int) -> Work:
    """Steps with valid actions. Resets are left out: CartPole's would be far more frequent."""
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]
    if isinstance(env.action_space, gym.spaces.Discrete):
        actions = [step % 2 for step in range(steps)]  # the pole stays up for these few steps

    def work() -> None:
        for action in actions:
            env.step(action)

    return work


def single_steps(n_users: int | None, scenario: str = "onoff") -> list[float]:
    """Seconds per step of our environment and of CartPole."""
    envs, times = [gym.make(ID, scenario=scenario, n_users=n_users), gym.make("CartPole-v1")], []
    for _ in range(300):
        times.append(best_times(*(stepping(env, 8) for env in envs), rounds=1))
    return (np.median(times, axis=0) / 8).tolist()


def vector_steps(mode: str) -> Work:
    """Ten steps of 1024 environments."""
    envs = gym.make_vec(ID, 1024, mode)
    envs.reset(seed=0)
    actions = envs.action_space.sample()
    return lambda: [envs.step(actions) for _ in range(10)]


def recorded_steps(make: Callable[[Trial], gym.Env], plain: gym.Env) -> list[float]:
    """Seconds per step of a trial's environment, closing its rows included, and of a plain one."""

    def episode(env: gym.Env) -> Work:
        action = env.action_space.sample()
        return lambda: (env.reset(), [env.step(action) for _ in range(1000)])

    with counting_all(load_scenario("onoff"), 0, Protocol(100, 1)) as log:
        del os.environ[HARNESS_VARIABLE]  # or the plain one would be recorded too
        times = best_times(episode(make(Trial(log))), episode(plain), rounds=25)
    return [seconds / 1000 for seconds in times]


def compiled_episode(scenario: Scenario, name: str = "whittle") -> Work:
    """An episode as the harness plays it: reset, scheduling, channels and measurements."""
    agent = make_agent(name, scenario)
    env, recorder = next(episodes_of(EpisodeLog(scenario, 0, Protocol(1, 1), "train")))
    return lambda: (env.reset(), play_episode(agent, env, recorder))


def numpy_episode(scenario: Scenario) -> Work:
    """The Whittle policy on ON/OFF users, vectorised over users. It measures throughput only."""
    n_users, rest, max_age = scenario.n_users, scenario.n_users - scenario.budget, scenario.max_age
    index = np.array([whittle_index(user, max_age) for user in scenario.users])
    on = np.array([user.transition[:, 1] for user in scenario.users])
    rng, users = np.random.default_rng(0), np.arange(n_users)

    def work() -> float:
        state = (rng.random(n_users) < 0.5).astype(np.intp)
        last, age, total = state.copy(), np.zeros(n_users, np.intp), 0.0
        for _ in range(scenario.horizon):
            priority = index[users, last, np.minimum(age, max_age - 1)] + 1e-12 * age
            served = np.argpartition(priority, rest)[rest:]
            state = (rng.random(n_users) < on[users, state]).astype(np.intp)
            found = state[served]
            total += found.sum()
            age += 1
            last[served], age[served] = found, 0
        return total

    return work


def bulk_draws(n_draws: int) -> Work:
    """`Generator.random` into a block that stays in the cache."""
    rng, block = np.random.default_rng(0), np.empty(10_000)
    return lambda: [rng.random(out=block) for _ in range(n_draws // len(block))]


def whole_run(name: str, scenario: Scenario) -> Work:
    """100 episodes of learning from a cold start, planning included."""
    return lambda: run(make_agent(name), scenario, 0, Protocol(100, 1))


class LastRate(TableAgent):
    """A user's own rule as a table."""

    def index_table(self) -> np.ndarray:
        return self.problem.rate_table[:, :, None]


class LastRateByAct(Agent):
    """The same rule, slot by slot."""

    def act(self, obs: np.ndarray, info: dict) -> np.ndarray:
        n_users = self.problem.n_users
        rates = self.problem.rate_table[np.arange(n_users), obs[:n_users].astype(int)]
        mask = np.zeros(n_users, np.int8)
        mask[np.lexsort((-info["aocsi"], -rates))[: self.problem.budget]] = 1
        return mask


def table_rows() -> Iterator[list[str]]:
    """Whole runs of one rule, written in both ways."""
    for n_users in (10, 100):
        sizes = load_scenario("onoff", n_users=n_users), 0, Protocol(50, 1)
        times = best_times(*(partial(run, kind(), *sizes) for kind in (LastRate, LastRateByAct)))
        yield row(f"act / TableAgent, N={n_users}", times, "ms", times[1] / times[0])


def command(*arguments: str) -> Work:
    """A new process."""
    return lambda: subprocess.run(arguments, check=True, capture_output=True)


def row(what: str, times: list[float], unit: str, figure: float | None = None) -> list[str]:
    """A line of the table."""
    scale = {"ns": 1e9, "µs": 1e6, "ms": 1e3, "s": 1, "MB": 1e-6}[unit]
    ours, other = [*(f"{seconds * scale:.3g} {unit}" for seconds in times), ""][:2]
    return [what, ours, other, "" if figure is None else f"{figure:.3g}"]


def rows() -> Iterator[list[str]]:
    """All measurements."""
    for n_users in (10, 100):
        times = single_steps(n_users)
        yield row(f"env.step / CartPole, N={n_users}", times, "µs", times[0] / times[1])
    for name in ("fair-trap", "busy", "beams", "link", "link-late", "link-ack", "cell"):
        times = single_steps(None, name)
        yield row(f"env.step / CartPole, {name}", times, "µs", times[0] / times[1])
    times = [t / 10 for t in best_times(vector_steps("vector_entry_point"), vector_steps("sync"))]
    yield row("Sync / native vector step, 1024 envs", times, "ms", times[1] / times[0])
    times = recorded_steps(Trial.make, gym.make(ID))
    yield row("recording a step, µs more", times, "µs", 1e6 * (times[0] - times[1]))
    times = recorded_steps(lambda trial: trial.make_vec(64), gym.make_vec(ID, 64))
    yield row("recorded / plain vector step, 64 envs", times, "µs", times[0] / times[1])
    for n_users in (10, 100):
        scenario = load_scenario("onoff", n_users=n_users, horizon=10_000)
        times = best_times(compiled_episode(scenario), numpy_episode(scenario))
        times = [seconds / scenario.horizon for seconds in times]
        yield row(f"NumPy / compiled slot, N={n_users}", times, "µs", times[1] / times[0])
    yield from table_rows()
    for name, agent in KINDS.items():
        for n_users in (120, 12_000):
            scenario = load_scenario(name, n_users=n_users, horizon=12 * 10**6 // n_users)
            episode = compiled_episode(scenario, agent)
            times = [t / 12e6 for t in best_times(episode, bulk_draws(12 * 10**6))]
            what = f"user-slot / random draw, {name}, N={n_users}"
            yield row(what, times, "ns", times[0] / times[1])
    for name in ("onoff", "three-state"):
        scenario = load_scenario(name, n_users=100, budget=40, horizon=10_000)
        times = best_times(whole_run("online-mgf", scenario), whole_run("mgf", scenario), rounds=2)
        yield row(f"online-mgf / mgf, {name}, N=100", times, "s", times[0] / times[1])
    first_step = f"import gymnasium as g; e = g.make('aocsi_gym:{ID}'); e.reset(); e.step([0] * 10)"
    starts = {
        "aocsi --help": command(str(Path(sys.executable).with_name("aocsi")), "--help"),
        "import, make and first step": command(sys.executable, "-c", first_step),
    }
    for what, work in starts.items():
        yield row(what, best_times(work, rounds=3), "s")
    yield from ceiling_rows()
    yield from new_user_rows()
    yield from memory_rows()


def ceiling_rows() -> Iterator[list[str]]:
    """The slowest bound among the built-in scenarios of each kind."""
    slowest: dict[str, tuple[list[float], str]] = {}
    for scenario in map(load_scenario, scenario_names()):
        times = best_times(
            lambda s=scenario: (bound_and_price.cache_clear(), upper_bound(s)), rounds=1
        )
        group = "shared" if scenario.is_shared else scenario.task
        group = "link adaptation" if scenario.rate_choice else group
        slowest[group] = max(slowest.get(group, ([], "")), (times, scenario.name))
    for kind, (times, name) in slowest.items():
        yield row(f"slowest upper_bound, {kind}: {name}", times, "s")


def new_user_rows() -> Iterator[list[str]]:
    """What drawing new users in every episode costs."""
    env = gym.make(ID, scenario="newcomers")
    steps = stepping(env, 400)
    resets, steps_time = best_times(lambda: [env.reset() for _ in range(20)], steps)
    times = [resets / 20, steps_time / 400]
    yield row("reset / step, newcomers", times, "µs", times[0] / times[1])

    def episode(scenario: Scenario) -> Work:
        envs = gym.make_vec(ID, 1024, scenario=scenario)
        actions = envs.action_space.sample()
        return lambda: (envs.reset(), [envs.step(actions) for _ in range(scenario.horizon)])

    drawn = load_scenario("newcomers")
    times = best_times(episode(drawn), episode(drawn.in_episode(1)))
    yield row("an episode of 1024 envs, new / fixed users", times, "ms", times[0] / times[1])
    rules, seeds = ["random", "maf", "static", "myopic", "whittle", "mgf"], count(1000)

    def sweep(name: str) -> Work:  # each seed is new, so that no ceiling is remembered
        return lambda: evaluate(rules, name, 100, [next(seeds)])

    with tempfile.TemporaryDirectory() as os.environ["AOCSI_CACHE"]:
        times = best_times(sweep("newcomers"), sweep("random-mix"), rounds=2)
    yield row("a seed of six rules, newcomers / random-mix", times, "s", times[0] / times[1])


def peak_memory(work: Work) -> float:
    """The most bytes that `work` holds at once, after a round to warm up."""
    work()
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory_rows() -> Iterator[list[str]]:
    """How memory grows with the users under link adaptation, and with the episodes of new users."""

    def ten_slots(n_users: int) -> None:
        env = gym.make(ID, scenario="cell", n_users=n_users)
        stepping(env, 10)()

    peaks = [peak_memory(partial(ten_slots, n_users)) for n_users in (60_000, 6000)]
    yield row("memory of cell, N=60,000 / N=6000", peaks, "MB", peaks[0] / peaks[1])
    scenario = load_scenario("newcomers", horizon=20)
    for name in ("mgf", "pooled-mgf"):
        runs = (partial(run, make_agent(name), scenario, 0, Protocol(n, 1)) for n in (600, 200))
        peaks = list(map(peak_memory, runs))
        what = f"memory of {name} on newcomers, 600 / 200 episodes; kB for each more"
        yield row(what, peaks, "MB", (peaks[0] - peaks[1]) / 400e3)


if __name__ == "__main__":
    print(aligned([["", "ours", "reference", "figure"], *rows()]))
