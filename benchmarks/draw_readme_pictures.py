"""Draw the README's pictures into docs/figures.

Usage: draw_readme_pictures.py [RUN_FOLDER]

The learning curve is the run folder's. By default, that is what examples/quick_start.py writes.
"""

import io
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from PIL import Image

from aocsi_agents import make_agent
from aocsi_bench import load_results
from aocsi_bench.display.style import new_figure, render, styled, styles_for
from aocsi_bench.report.figures import band
from aocsi_gym.env import simulator_of

FIGURES = Path(__file__).parents[1] / "docs/figures"
SCENARIO, SEED, SLOTS = "bursty", 0, 40
OFF, ON, SERVED = "#263258", "#96d7f5", "#e68200"
ANIMATED = ("random", "mgf")
LABELS = {
    "my_ppo": "my_ppo",
    "mgf": "mgf (knows the statistics)",
    "online-mgf": "online-mgf",
    "online-whittle": "online-whittle",
    "random": "random",
}


def play(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an agent's `[slot, user]` true states and services, and its reward in each slot."""
    env = gym.make("AoCSISched-v0", scenario=SCENARIO)
    agent = make_agent(name, SCENARIO, seed=SEED)
    obs, info = env.reset(seed=SEED)
    states, served, rewards = [], [], []
    for _ in range(SLOTS):
        obs, reward, _, _, info = env.step(agent.act(obs, info))
        states.append(simulator_of(env).true_states(0).copy())
        served.append(info["aocsi"] == 1)
        rewards.append(reward)
    return np.array(states), np.array(served), np.array(rewards)


def draw_animation(path: Path) -> None:
    """Write a GIF of two schedulers on the same fading, with a frame for each slot."""
    plays = {name: play(name) for name in ANIMATED}
    assert np.array_equal(plays["random"][0], plays["mgf"][0])
    figure, panels = new_figure(7.6, 2.3), []
    for axes, (states, _, _) in zip(figure.subplots(1, 2), plays.values(), strict=True):
        colours = ListedColormap([OFF, ON])
        mesh = axes.pcolormesh(states.T, cmap=colours, edgecolors="white", linewidth=0.3)
        (dots,) = axes.plot([], [], "o", color=SERVED, markersize=3.5)
        axes.set(xlabel="time slot", ylabel="user", yticks=[], title=" ")
        axes.grid(False)
        panels.append((axes, mesh, dots))
    keys = {"good channel": ("s", ON), "bad channel": ("s", OFF), "served": ("o", SERVED)}
    handles = [Line2D([], [], marker=shape, color=colour, ls="") for shape, colour in keys.values()]
    figure.legend(handles, list(keys), loc="outside lower center", ncols=len(keys))
    frames = []
    for now in range(1, SLOTS + 1):
        for (axes, mesh, dots), name in zip(panels, plays, strict=True):
            states, served, rewards = plays[name]
            future = np.broadcast_to(np.arange(SLOTS) >= now, states.T.shape)
            mesh.set_array(np.ma.array(states.T, mask=future))
            dots.set_data(np.argwhere(served[:now]).T + 0.5)
            axes.set_title(f"{name}: {rewards[:now].sum():.0f} packets delivered")
        frames.append(Image.open(io.BytesIO(render(figure))).convert("RGB"))
    palette = frames[-1].quantize(32, Image.Quantize.FASTOCTREE)
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    # The finished picture comes first, for viewers that do not animate.
    durations = [2500] + [150] * (SLOTS - 1)
    frames[-1].save(path, save_all=True, append_images=frames[:-1], duration=durations, loop=0)


def draw_learning_curve(folder: str, path: Path) -> None:
    """Write a PNG of each agent's score in each training episode, with 95% bands over seeds."""
    train = load_results(folder).episodes.query("phase == 'train'")
    figure = new_figure(7.6, 2.9)
    axes = figure.subplots()
    axes.axhline(1, color="black", linewidth=0.8, label="ceiling")
    for agent, style in styles_for(LABELS).items():
        scores = train[train["agent"] == agent].pivot(index="seed", columns="slots", values="score")
        band(axes, scores.columns, scores.to_numpy(float), style | {"label": LABELS[agent]})
    axes.set(xlabel="training slots", ylabel=f"score on {SCENARIO}", ylim=(-0.15, 1.1))
    figure.legend(loc="outside right center", handlelength=3)
    path.write_bytes(render(figure))


if __name__ == "__main__":
    with styled():
        draw_animation(FIGURES / "random-and-mgf.gif")
        run_folder = sys.argv[1] if len(sys.argv) > 1 else "runs/first"
        draw_learning_curve(run_folder, FIGURES / "learning-curve.png")
