"""`evaluate`: every agent on every scenario and seed."""

import os
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from aocsi_agents.base import checked_flag
from aocsi_bench.agent_specs.parsing import agent_specs_of
from aocsi_bench.analysis.results import Results
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.sweep.sweep import Sweep
from aocsi_gym import Scenario, load_scenario
from aocsi_gym.model.checks import check_name, whole_number
from aocsi_gym.scenarios import ScenarioLike

MAX_EPISODES, MAX_SEEDS = 1_000_000, 100_000


def evaluate(
    agent: Any,
    scenario: ScenarioLike | Sequence[ScenarioLike] = "onoff",
    episodes: int = 100,
    seeds: int | Iterable[int] = 5,
    *,
    eval_episodes: int | None = None,
    n_users: int | None = None,
    budget: int | None = None,
    horizon: int | None = None,
    max_age: int | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    objective: str | None = None,
    effort: int | None = None,
    reuse: bool = False,
    in_process: bool = False,
) -> Results:
    """Train each agent for `episodes × horizon` slots, then run it frozen on held-out fading.

    Args:
        agent: A built-in name, `"file.py:Name"`, a saved agent's path, an `Agent` or its class,
            a function `obs -> mask`, a `@trainer`, a `Policy` or an SB3 model; or a list of these,
            or a dict by name.
        scenario: A name, a file or a `Scenario`; or a list of these.
        episodes: The number of training episodes.
        seeds: The number of seeds, counted from 0; or the seeds themselves.
        eval_episodes: The number of held-out episodes. By default `episodes`, up to 20.
        n_users: The number of users N, in place of each scenario's.
        budget: The most users M that are served in a slot, in place of each scenario's.
        horizon: The number of slots H in an episode, in place of each scenario's.
        max_age: The cap on observed ages, in slots, in place of each scenario's.
        out: A run folder to write. Its runs of built-in agents are reused, and those of your
            agents are played again, unless their sweep did not finish.
        jobs: The number of local processes, or -1 for one per core.
        scheduler: The address of a Dask scheduler, to run there instead.
        progress: Whether to show progress on standard error.
        objective: `"throughput"` or `"fair"`, in place of each scenario's.
        effort: How hard to search for a tighter ceiling, as for `ceiling`. By default the
            folder's, or 1. Stored runs are scored again, not played again.
        reuse: Keep the stored runs of your agents too. You vouch that nothing they use has changed.
        in_process: Run your agents in this process, for a debugger or for Optuna's pruning, in
            place of a new one for each run. What they raise then reaches you at once, as it is.

    Returns:
        The `Results` of the runs that were asked for. Print them for a ranked table per scenario.

    Raises:
        AgentError: If an agent failed. It is raised once all other runs are done, and holds them.
        FolderError: If `out` is not a run folder, is in use, or holds runs with other settings.
        ValueError: If an argument is not valid, such as an unknown name.

    Example:
        >>> from aocsi_bench import evaluate
        >>> results = evaluate(["random", "mgf"], "trap", episodes=2, seeds=2, horizon=10, effort=0)
        >>> results.summary()["agent"].tolist()  # best first
        ['mgf', 'random']
    """
    protocol, chosen_seeds = protocol_of(episodes, eval_episodes), seeds_of(seeds)
    scenarios = scenarios_of(
        scenario,
        n_users=n_users,
        budget=budget,
        horizon=horizon,
        max_age=max_age,
        objective=objective,
    )
    specs = agent_specs_of(agent, checked_flag("in_process", in_process))
    reuse = checked_flag("reuse", reuse)
    sweep = Sweep(specs, scenarios, chosen_seeds, protocol, effort, reuse, reraise=in_process)
    return sweep.run(None if out is None else Path(out), jobs, scheduler, progress)


def protocol_of(episodes: int, eval_episodes: int | None) -> Protocol:
    """Check the numbers of episodes, and return them as a `Protocol`."""
    episodes = whole_number("episodes", episodes, 1, MAX_EPISODES, ValueError)
    held_out = min(episodes, 20) if eval_episodes is None else eval_episodes
    return Protocol(episodes, whole_number("eval_episodes", held_out, 1, MAX_EPISODES, ValueError))


def scenarios_of(given: ScenarioLike | Sequence[ScenarioLike], **overrides: Any) -> list[Scenario]:
    """Load one or more scenarios with `overrides`, and check that their names are distinct."""
    listed: Any = given if isinstance(given, list | tuple) else [given]
    by_name: dict[str, Scenario] = {}
    for scenario in (load_scenario(one, **overrides) for one in listed):
        check_name("a scenario's name", scenario.name)
        if by_name.setdefault(scenario.name, scenario) != scenario:
            raise ValueError(f"two scenarios are called {scenario.name!r}; give each its own name")
    if not by_name:
        raise ValueError("there is no scenario to evaluate on")
    return list(by_name.values())


def seeds_of(seeds: int | Iterable[int]) -> list[int]:
    """Return the checked and sorted seeds, given their number or the seeds themselves."""
    if not isinstance(seeds, Iterable):
        seeds = range(whole_number("seeds", seeds, 1, MAX_SEEDS, ValueError))
    if len(seeds := list(islice(seeds, MAX_SEEDS + 1))) > MAX_SEEDS:
        raise ValueError(f"there are more seeds than the limit of {MAX_SEEDS:,}")
    chosen = sorted({whole_number("a seed", seed, 0, 2**32 - 1, ValueError) for seed in seeds})
    if not chosen:
        raise ValueError("there is no seed to evaluate with")
    return chosen
