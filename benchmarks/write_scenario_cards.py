"""Write a card for each built-in scenario, with its picture, spaces and best known scores.

Usage: write_scenario_cards.py [FOLDER]

The documentation build runs this. The cards' links assume the default folder, docs/generated.
"""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from aocsi_bench.analysis.leaderboard import Leaderboard
from aocsi_bench.analysis.rankings import SECTIONS
from aocsi_bench.display.style import new_figure, render, styled
from aocsi_bench.display.text_table import plus_minus
from aocsi_gym import AoCSISchedEnv, FeatureObservation, Scenario, load_scenario, scenario_names
from aocsi_gym.extensions import extensions_of_task
from aocsi_gym.layout import Layout

FOLDER = Path(__file__).parents[1] / "docs/generated"
SLOTS, MOST_USERS = 64, 30  # what a picture shows
CEILINGS = {
    "optimum": "[the exact optimum](../ceilings.md#the-exact-optimum)",
    "pairs": "[the pair bound](../ceilings.md#the-pair-bound)",
    "bound": "[the Lagrangian bound](../ceilings.md#the-lagrangian-bound)",
}
NOT_RANKED = "not on the leaderboard"

INDEX = """# Scenario cards

Each built-in scenario has a card with its picture, its spaces and its best known scores. The
scores here are the best on the [leaderboard](leaderboard.md), with and without knowledge of the
channel statistics. Score 0 is random scheduling, and 1 is the ceiling.

| Scenario | What it tests | Known statistics | Unknown statistics |
|---|---|---|---|
{rows}

```{{toctree}}
:hidden:

{names}
```
"""

CARD = """# `{name}`

{scenario.description}

![The channels of {name} under random scheduling]({name}.png)

This is the start of an episode under random scheduling. Lighter cells are better channel states,
and an orange mark is a served user. {key}

```py
env = gym.make("aocsi_gym:AoCSISched-v0", scenario="{name}")
```

| Property | Value |
|---|---|
| Users (N) | {scenario.n_users} |
| Served in each slot (M) | {scenario.budget} |
| Slots in an episode (H) | {scenario.horizon} |
| Objective | {objective} |
| Observation space | `{observations}`, made of {blocks} |
| With `FeatureObservation` | `{features}` |
| Action space | `{actions}` |

[The environment](../environment.md) explains these spaces and the other action forms.
`aocsi show {name}` prints the channels and the ceiling.

## Best known scores

{scores}
"""


def describe_space(space: gym.Space[Any]) -> str:
    """Return a space's type and shape, without its bounds."""
    if isinstance(space, gym.spaces.MultiDiscrete) and len(set(space.nvec)) == 1:
        return f"MultiDiscrete([{space.nvec[0]}] * {len(space.nvec)})"
    if isinstance(space, gym.spaces.MultiBinary):
        return f"MultiBinary({space.shape[0]})"
    return f"Box({space.shape}, {space.dtype})" if isinstance(space, gym.spaces.Box) else str(space)


def draw_picture(env: AoCSISchedEnv, path: Path) -> None:
    """Write the environment's own rendering of random play, with labelled axes."""
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(SLOTS):
        env.step(env.action_space.sample())
    image, n_users = env.render(), env.scenario.n_users
    shown = min(n_users, MOST_USERS)
    image = image[: len(image) // n_users * shown]
    figure = new_figure(7, 0.7 + 0.13 * max(shown, 8))
    axes = figure.subplots()
    width = image.shape[1] / 10  # a slot is ten pixels wide, and any bars follow the slots
    axes.imshow(image, aspect="auto", extent=(0, width, shown - 0.5, -0.5))
    label = "user" if shown == n_users else f"user (the first {shown} of {n_users})"
    axes.set(xlabel="time slot", ylabel=label, xticks=np.arange(0, SLOTS + 1, 16))
    axes.set_yticks(np.arange(0, shown, 1 + shown // 9))
    axes.grid(False)
    path.write_bytes(render(figure))


def picture_key(scenario: Scenario) -> str:
    """Return the sentences that explain what this scenario adds to the picture."""
    keys = {
        "A red mark is a lost packet.": scenario.rate_choice,
        "The green bars show the backlogs.": scenario.queues is not None,
        "The green bars show what each user has earned.": scenario.objective == "fair",
    }
    return " ".join(text for text, applies in keys.items() if applies)


def best_scores(best: pd.DataFrame, settings: dict[str, Any]) -> str:
    """Return the card's section on scores, given the best agent of each leaderboard section."""
    first = best.iloc[0]
    kinds = " or ".join(CEILINGS[kind] for kind in first["best_kind"].split(" or "))
    rows = [
        f"| {row.section} | `{row.agent}` | {plus_minus(row.score, row.score_ci)} |"
        for row in best.itertuples()
    ]
    text = (
        f"Score 0 is random scheduling, which earns {first['random']:.3f} per slot. Score 1 is "
        f"{kinds}, at {first['best']:.3f}. Both are means over the seeds.\n\n"
        "These are the highest mean scores on the "
        f"[leaderboard](leaderboard.md#{first['scenario']}) after "
        f"{settings['episodes'] * settings['horizon']:,} training slots, with 95% intervals over "
        f"{first['seeds']} seeds. Other agents may be within those intervals."
    )
    return "\n".join([text, "", "| Section | Agent | Score |", "|---|---|--:|", *rows])


def write_cards(folder: Path) -> None:
    """Write each scenario's card and picture into `folder`, and the page that lists them."""
    folder.mkdir(parents=True, exist_ok=True)
    board, rows = Leaderboard.shipped(), []
    leaders = board.leaders()
    for name in scenario_names():
        scenario = load_scenario(name)
        env = AoCSISchedEnv(scenario, render_mode="rgb_array")
        draw_picture(env, folder / f"{name}.png")
        best = leaders[leaders["scenario"] == name].sort_values("section")
        slices = Layout.of(scenario).slices.items()
        objectives = [extension.OBJECTIVE for extension in extensions_of_task(scenario.task)]
        card = CARD.format(
            name=name,
            scenario=scenario,
            key=picture_key(scenario),
            objective=" and ".join(objectives) or "throughput",
            observations=describe_space(env.observation_space),
            blocks=", ".join(f"`{block}` ({part.stop - part.start})" for block, part in slices),
            features=describe_space(FeatureObservation(env).observation_space),
            actions=describe_space(env.action_space),
            scores=best_scores(best, board.scenarios[name])
            if len(best)
            else f"This scenario is {NOT_RANKED}. `aocsi bench --scenario {name}` ranks the "
            "built-in agents on it.",
        )
        (folder / f"{name}.md").write_text(card, encoding="utf-8")
        cells = {row.section: f"{row.score:.3f} `{row.agent}`" for row in best.itertuples()}
        scores = " | ".join(cells.get(section, NOT_RANKED) for section in SECTIONS)
        rows.append(f"| [`{name}`]({name}.md) | {scenario.description} | {scores} |")
    index = INDEX.format(rows="\n".join(rows), names="\n".join(scenario_names()))
    (folder / "cards.md").write_text(index, encoding="utf-8")


if __name__ == "__main__":
    with styled():
        write_cards(Path(sys.argv[1]) if len(sys.argv) > 1 else FOLDER)
