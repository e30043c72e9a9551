"""What programs can observe of a release. `write_samples.py` stores it, and the tests compare."""

import hashlib
import importlib
import inspect
import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

from aocsi_bench import evaluate
from aocsi_bench.cli import app

ROOT = Path(__file__).parents[2]
PACKAGES = ["aocsi_gym", "aocsi_agents", "aocsi_agents.sb3", "aocsi_bench"]
IDS = [f"AoCSISched{form}-v0" for form in ("", "-Scores", "-Subset", "-Sequential")]
SCENARIOS = {
    "plain": "three-state",
    "drawn": "random-mix",
    "changing": ROOT / "tests/samples/v1/changing.toml",
    "replayed": ROOT / "tests/samples/v1/replayed.toml",
    "fair": "fair-trap",
    "queues": "latency",
    "shared": "beams",
    "shuffled": "rotation",
    "held-out": ROOT / "tests/samples/v2/replayed.toml",
}
INDEX_AGENTS = ["random", "maf", "static", "myopic", "whittle", "mgf"]
INDEX_AGENTS += ["online-mgf", "online-whittle"]


def arguments(thing):
    """[name, kind, default] of each argument; None for what has no signature."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def resolve(path):
    module, _, names = path.partition(":")
    thing = importlib.import_module(module)
    for name in names.split("."):
        thing = getattr(thing, name)
    return thing


def surface():
    """Public names, their classes' members, and whatever the docs and examples import."""
    paths = {f"{p}:{name}" for p in PACKAGES for name in importlib.import_module(p).__all__}
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]:
        for module, names in re.findall(r"from (aocsi\S+) import (.+)", page.read_text("utf-8")):
            paths |= {f"{module}:{name}" for name in names.split(", ")}
    for path in list(paths):
        for base in getattr(resolve(path), "__mro__", ()):
            if base.__module__.startswith("aocsi_"):
                paths |= {f"{path}.{name}" for name in vars(base) if not name.startswith("_")}
    return {path: arguments(resolve(path)) for path in sorted(paths)}


def agent_options():
    from aocsi_agents import agent_names, make_agent

    return {name: arguments(type(make_agent(name))) for name in agent_names()}


def commands():
    """{command: {option or argument: [takes a value, repeatable, required, default]}}"""
    return {
        name: {
            option: [
                not getattr(p, "is_flag", False),
                p.multiple or p.nargs == -1,
                p.required,
                repr(p.default),
            ]
            for p in command.params
            for option in p.opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def trajectory(env, act=None):
    """A digest of five short episodes. By default, actions ask for too many users at times."""
    state, space = hashlib.sha256(), env.action_space
    obs, info = env.reset(seed=11)
    step = episodes = 0
    while episodes < 5:
        step += 1
        spread = (np.arange(1, 1 + np.prod(space.shape, dtype=int)) * step * 7919 % 1009) % 5
        if act:
            action = act(obs)
        elif isinstance(space, gym.spaces.Discrete):
            action = step * 7919 % 1009 % space.n
        else:
            action = spread / 4 if isinstance(space, gym.spaces.Box) else spread < 2
        obs, reward, _, truncated, info = env.step(action)
        seen = [np.round(obs.astype(float), 5).tolist(), round(reward, 9), bool(truncated)]
        state.update(json.dumps([*seen, info["aocsi"].tolist(), info["dropped"]]).encode())
        if truncated:
            (obs, info), episodes = env.reset(), episodes + 1
    return state.hexdigest()[:16]


def environment(id_, kind):
    return gym.make(id_, scenario=SCENARIOS[kind], horizon=12)


def model_trajectory(model, form):
    env = gym.make(f"AoCSISched{form}-v0", scenario="trap-small", horizon=12)
    return trajectory(env, lambda obs: model.predict(obs, deterministic=True)[0])


def agent_results():
    """Each index agent's mean throughput and age while learning."""
    results = evaluate(INDEX_AGENTS, ["three-state", "random-mix"], 4, 1, horizon=150)
    rows = results.episodes
    if "lagrangian" in rows:  # what `best` was before the pair ceiling
        rows = rows.assign(best=rows["lagrangian"].fillna(rows["best"]))
    means = rows.groupby(["scenario", "agent"])
    table = means[["throughput", "expected_throughput", "mean_age", "fairness", "best"]].mean()
    return {"/".join(key): row.tolist() for key, row in table.iterrows()}


def results_by_task():
    """Every agent that needs no torch, with fairness, queues and shared fading."""
    agents = [*INDEX_AGENTS, "joint-myopic", "pf", "max-weight", "longest-queue"]
    agents += ["pooled-mgf", "wiql"]
    scenarios = ["trap", "fair-trap", "latency", "beams"]
    rows = evaluate(agents, scenarios, 6, 1, eval_episodes=1, horizon=60, effort=0).episodes
    columns = ["throughput", "objective", "adjusted", "mean_age", "random", "best", "regret"]
    table = rows.groupby(["scenario", "agent"])[columns].mean()
    return {"/".join(key): row.tolist() for key, row in table.iterrows()}


def vector_trajectory(form, kind):
    """A digest of three environments that show features, through two episodes."""
    envs = gym.make_vec(IDS[0], 3, scenario=SCENARIOS[kind], horizon=12, form=form, features=True)
    state = hashlib.sha256()
    envs.reset(seed=11)
    envs.action_space.seed(0)
    for _ in range(30):
        obs, rewards, _, truncated, info = envs.step(envs.action_space.sample())
        seen = [obs.astype(float).round(5), rewards.round(9), truncated, *info.values()]
        state.update(json.dumps([list(info), *(array.tolist() for array in seen)]).encode())
    return state.hexdigest()[:16]


def saved_agent_results(path, scenario):
    """What a saved agent earns in each held-out episode, and the mean ages."""
    rows = evaluate(path, scenario, 3, 1, horizon=40, effort=0).episodes
    return rows[["throughput", "mean_age"]].to_numpy().ravel().tolist()
