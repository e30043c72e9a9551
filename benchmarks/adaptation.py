"""Prints how pooled-mgf does on channels that change, and on random ones beside mgf and whittle."""

import argparse

import numpy as np

from aocsi_bench import evaluate
from aocsi_bench.analysis.stats import interval
from aocsi_bench.display.text_table import Table, markdown_rows, plus_minus
from aocsi_gym import Channel, RandomOnOff, Scenario, load_scenario

FORGETTING = {
    "pooled-mgf": "pooled-mgf",
    "half_life=2000": "pooled-mgf(half_life=2000)",
    "never forgetting": "pooled-mgf(half_life=1e9)",
}
MARGIN = 0.01


def on_off(*user_classes: tuple[int, float, float]) -> list[Channel]:
    """Return on-off channels, given `(count, p, r)` for each user class."""
    return [Channel.on_off(p, r) for count, p, r in user_classes for _ in range(count)]


def changing() -> list[Scenario]:
    """Return scenarios whose channels change in ways that those of `drift` do not."""
    rng, family = np.random.default_rng(0), RandomOnOff((0.25, 0.75), (-0.3, 0.9))

    def users(points: np.ndarray) -> list[Channel]:
        return [family.at(*point) for point in points]

    def scenario(name: str, budget: int, periods: dict[int, list[Channel]]) -> Scenario:
        return Scenario(periods.pop(1), budget, name=name, changes=periods)

    good, fair, poor = (3, 0.8, 0.6), (3, 0.5, 0.5), (3, 0.2, 0.15)
    start, end = rng.random((2, 10, 2))
    many, three = rng.random((60, 2)), list(load_scenario("three-state").users)
    moved = np.concatenate([rng.random((6, 2)), many[6:]])
    return [
        scenario(
            "an unserved user becomes the best",
            2,
            {1: on_off(good, fair, poor), 41: on_off(good, fair, (2, *poor[1:]), (1, 0.95, 0.9))},
        ),
        scenario(
            "the best users fail",
            2,
            {1: on_off(good, fair, poor), 41: on_off(poor, fair, poor)},
        ),
        scenario(
            "unserved users gain memory",
            2,
            {1: on_off(fair, (4, 0.4, 0.4)), 41: on_off(fair, (4, 0.94, 0.04))},
        ),
        scenario(
            "all move a little each episode",
            3,
            {1 + step: users(start + (end - start) * step / 99) for step in range(100)},
        ),
        scenario(
            "all are redrawn every 10 episodes",
            3,
            {episode: users(rng.random((10, 2))) for episode in range(1, 100, 10)},
        ),
        scenario("6 of 60 are redrawn", 12, {1: users(many), 51: users(moved)}),
        scenario("three states, slow and fast swap", 4, {1: three, 51: three[::-1]}),
    ]


def drawn(number: int) -> Scenario:
    """Return a random scenario of 2 to 4 user classes, each of 1 to 4 on-off users.

    Their p and r are uniform, and at most half of the users are served.
    """
    rng = np.random.default_rng(number)
    counts = rng.integers(1, 5, rng.integers(2, 5))
    users = on_off(*((count, *rng.uniform(0.02, 0.98, 2)) for count in counts))
    return Scenario(users, int(rng.integers(1, len(users) // 2 + 1)), name=f"drawn-{number}")


def print_changes(seeds: range) -> None:
    """Print the regret against mgf over 100 episodes of each changing scenario."""
    rows = [["change", *FORGETTING]]
    for scenario in changing():
        runs = evaluate(FORGETTING, scenario, seeds=seeds, eval_episodes=1, effort=0).per_seed
        regrets = (runs["regret_vs_mgf"][runs["agent"] == agent] for agent in FORGETTING)
        cells = [
            plus_minus(*map(float, interval(regret.to_numpy())), digits=0) for regret in regrets
        ]
        rows.append([scenario.name, *cells])
    print(markdown_rows(Table("", "", rows, left=1)))


def print_random(numbers: range) -> None:
    """Print frozen scores after 100 episodes, where one price fails and on drawn scenarios."""
    agents = ["mgf", "whittle", "pooled-mgf"]
    hard = Scenario(on_off((3, 0.62, 0.58), (4, 0.95, 0.04), (2, 0.15, 0.8)), 2, name="one-price")
    scenarios, seeds = [hard, *map(drawn, numbers)], [numbers.start]
    runs = evaluate(agents, scenarios, seeds=seeds, eval_episodes=200, effort=0).per_seed
    scores = runs.pivot(index="scenario", columns="agent", values="score")[agents]
    behind = scores.rsub(scores[agents[:2]].max(axis=1), axis=0).drop(hard.name)
    print(scores.loc[[hard.name, *behind.index[behind["pooled-mgf"] > MARGIN]]].round(4), "\n")
    print(f"Behind the better of mgf and whittle, on {len(behind)} drawn scenarios:")
    for agent, gaps in behind.items():
        print(
            f"{agent}: by over {MARGIN} on {(gaps > MARGIN).sum()}, "
            f"{gaps.max():.4f} at most, {gaps.mean():.4f} on average"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["changes", "random"])
    parser.add_argument("--first", type=int, default=0, help="the first seed, or drawn scenario")
    parser.add_argument("--count", type=int, help="by default 5 seeds, or 50 scenarios")
    options = parser.parse_args()
    show, count = (print_changes, 5) if options.part == "changes" else (print_random, 50)
    show(range(options.first, options.first + (options.count or count)))
