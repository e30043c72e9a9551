"""What a running TensorBoard sees."""

import os

import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

from aocsi_bench import AgentError, evaluate, trainer
from aocsi_bench.analysis.leaderboard import Leaderboard
from aocsi_bench.store import live, tensorboard
from conftest import scalars, wait_for


def test_points_appear_during_a_run_and_a_watching_tensorboard_doubles_none(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "INTERVAL", 0.05)
    place = tmp_path / "tb/trap/slow/seed-0"
    watcher = EventAccumulator(str(place), size_guidance={"tensors": 0})
    monkeypatch.setattr(live, "watcher", watcher, raising=False)  # where it is not copied

    def watched():
        tags = place.exists() and live.watcher.Reload().Tags()["tensors"]
        events = live.watcher.Tensors("train/expected_throughput") if tags else []
        return [(event.step, round(make_ndarray(event.tensor_proto).item(), 3)) for event in events]

    def slow(count, fails):
        @trainer
        def slow(trial):
            env, mask = trial.make(), np.arange(10) < count
            for episode in range(1, 4):
                env.reset()
                for _ in range(10):
                    env.step(mask)
                expected = [(10 * k, 0.55 * count) for k in range(1, episode + 1)]
                wait_for(lambda expected=expected: watched() == expected)
            assert not fails
            return lambda obs: mask

        return slow

    with pytest.raises(AgentError, match="AssertionError"):
        evaluate(slow(1, True), "trap", 3, 1, horizon=10, out=tmp_path)
    assert not scalars(place)
    evaluate(slow(2, False), "trap", 3, 1, horizon=10, out=tmp_path)
    assert watched() == [(10, 1.1), (20, 1.1), (30, 1.1)]
    assert len(scalars(place)["train/score"]) == 3


@pytest.mark.parametrize("scenario", ["trap", "random-mix"])
def test_one_chart_has_all_means_and_the_ceiling(tmp_path, scenario):
    for seeds in (1, 3):
        results = evaluate(["maf", "myopic"], scenario, 2, seeds, horizon=20, out=tmp_path)
    train = results.episodes.query("phase == 'train'")
    means = train.groupby(["agent", "slots"])[["expected_throughput", "best"]].mean()
    lines = {agent: means["expected_throughput"][agent] for agent in ("maf", "myopic")}
    for name, line in (lines | {"ceiling": means["best"]["maf"]}).items():
        points = scalars(tmp_path / "tb" / scenario / name / "mean")[f"agents/{scenario}"]
        assert np.array(points) == pytest.approx(np.array(list(line.items())))


def test_an_event_file_that_cannot_be_removed_stops_nothing(tmp_path, monkeypatch):
    def refuse(path, missing_ok=False):  # as Windows does while TensorBoard has the file open
        raise PermissionError(path)

    old = [tmp_path / f"events.out.tfevents.{k}.{tensorboard.FINISHED}" for k in (1, 2)]
    for file in old:
        file.touch(), os.utime(file, (0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "unlink", refuse)
        assert tensorboard.new_file(tmp_path, tensorboard.FINISHED) not in old
    assert old[0].exists()
    tensorboard.new_file(tmp_path, tensorboard.FINISHED)
    assert not old[0].exists()


def test_the_leaderboard_puts_our_curves_beside_the_users(cli, tmp_path):
    command = ["leaderboard", "--scenario", "trap", "--seeds", 2, "--agent", "mine=whittle"]
    printed = cli(*command, "--out", "out")[1]
    assert "--logdir out/tb" in printed
    cli(*command, "--out", "out", "--seeds", 1)  # the chart still has the folder's two
    ours = scalars(tmp_path / "out/tb/trap/leaderboard/whittle")
    rerun = scalars(tmp_path / "out/tb/trap/mine/mean")["agents/trap"]
    assert np.array(ours["agents/trap"]) == pytest.approx(np.array(rerun))
    board = Leaderboard.shipped().per_seed.query("scenario == 'trap' and seed < 2")
    regret = board.groupby("agent")["regret"].mean()
    assert ours["train/regret"][-1][1] == pytest.approx(regret["whittle"], rel=1e-4)
    assert len(list(tmp_path.glob("out/tb/trap/leaderboard/*"))) == len(regret)
    assert printed.index("mine (yours)") < printed.index("Unknown statistics")
