import io
import sys
from collections import OrderedDict

import gymnasium as gym
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from aocsi_agents.sb3 import AoCSIVecEnv, IndexPolicy
from aocsi_bench import AgentError, evaluate
from aocsi_bench.agent_specs.adapters import as_agent
from aocsi_bench.agent_specs.saving import saved
from aocsi_bench.rollout.protocol import HELD_OUT
from aocsi_gym import DictObservation, FeatureObservation

torch.set_num_threads(1)
H = 30
WRAP = {"n": VecNormalize, "s": lambda env: VecFrameStack(env, 3)}


def vec(form="Scores", order="", inner=lambda env: env, **sizes):
    name = f"AoCSISched-{form}-v0"
    env = DummyVecEnv([lambda: inner(gym.make(name, scenario="trap", horizon=H, **sizes))])
    for letter in order:
        env = WRAP[letter](env)
    return env


def trained(env, policy="MlpPolicy", steps=40):
    return PPO(policy, env, n_steps=steps, batch_size=steps, n_epochs=1, seed=0).learn(steps)


def own_loop(model):
    """The throughputs of the first two held-out episodes, in the model's own environment."""
    env, state, totals = model.get_env(), None, [0.0, 0.0]
    if (normaliser := model.get_vec_normalize_env()) is not None:
        normaliser.training = normaliser.norm_reward = False
    env.seed(HELD_OUT)
    obs, done = env.reset(), np.ones(1, bool)
    for episode in range(2):
        while True:
            masked = isinstance(model, MaskablePPO)
            masks = {"action_masks": np.array(env.env_method("action_masks"))} if masked else {}
            action, state = model.predict(obs, state, done, deterministic=True, **masks)
            obs, reward, done, _ = env.step(action)
            totals[episode] += reward[0] / H
            if done[0]:
                break
    return pytest.approx(totals, rel=1e-5)


def played(agent, seeds=1, **sizes):
    episodes = evaluate(agent, "trap", 2, seeds, horizon=H, **sizes).episodes
    return episodes.query("phase == 'eval'")["throughput"].tolist()


@pytest.mark.parametrize(
    ("algorithm", "form"),
    [(own, "Scores") for own in (SAC, TD3, DDPG, TQC, CrossQ, ARS, TRPO, RecurrentPPO)]
    + [(DQN, "Subset"), (QRDQN, "Subset"), (MaskablePPO, "Sequential")],
)
def test_every_algorithm_with_a_subclassed_policy_plays_as_in_its_own_loop(
    algorithm, form, tmp_path
):
    aliases = algorithm.policy_aliases

    class Mine(aliases.get("MlpPolicy") or aliases["MlpLstmPolicy"]):
        pass

    options = {"zero_policy": False} if algorithm is ARS else {}
    model = algorithm(Mine, vec(form), seed=0, policy_kwargs={"net_arch": [16]}, **options)
    model.save(tmp_path / "m.zip")
    assert played(model) == played(tmp_path / "m.zip") == own_loop(model)


def test_an_algorithm_that_predicts_its_own_way():
    class Contrary(PPO):
        def predict(self, *arguments, **options):
            return -super().predict(*arguments, **options)[0], None

    model = Contrary("MlpPolicy", vec(), seed=0)
    assert played(model) == own_loop(model)


@pytest.mark.parametrize(
    ("order", "inner"),
    [(order, lambda env: env) for order in ("n", "s", "ns", "sn")]
    + [("s", FeatureObservation), ("sn", FeatureObservation), ("ns", DictObservation)],
)
def test_wrappers_are_applied_or_asked_for(order, inner, tmp_path):
    policy = "MultiInputPolicy" if inner is DictObservation else "MlpPolicy"
    model = trained(vec(order=order, inner=inner), policy)
    model.save(lone := tmp_path / "lone.zip")
    (tmp_path / "ours.zip").write_bytes(content := saved(as_agent(model, {}))[1])
    assert PPO.load(io.BytesIO(content)).num_timesteps == 40
    options = ["frame_stack=3"] * ("s" in order)
    if "n" in order:
        model.get_vec_normalize_env().save(tmp_path / "n.pkl")
        options.append(f"normalize={str(tmp_path / 'n.pkl')!r}")
    told = f"{lone}({', '.join(options)})"
    assert played(model) == played(tmp_path / "ours.zip") == played(told) == own_loop(model)
    for bare in (lone, PPO.load(lone)):
        with pytest.raises((ValueError, AgentError), match="Give its RL Zoo folder"):
            played(bare)


def test_normalised_rewards_need_nothing(tmp_path):
    model = trained(VecNormalize(vec(), norm_obs=False))
    model.save(tmp_path / "m.zip")
    assert played(tmp_path / "m.zip") == own_loop(model)


def test_a_zoo_folder(tmp_path):
    model = trained(vec(order="ns", inner=FeatureObservation))
    (inside := tmp_path / "Env-v0").mkdir()
    model.save(tmp_path / "Env-v0.zip")
    model.get_vec_normalize_env().save(inside / "vecnormalize.pkl")
    config = OrderedDict(
        env_wrapper=["aocsi_gym.FeatureObservation"], frame_stack=3, normalize=True
    )
    (inside / "args.yml").touch()
    (inside / "config.yml").write_text(yaml.dump(config))
    assert played(tmp_path) == played(tmp_path / "Env-v0.zip") == own_loop(model)
    config["env_wrapper"].append({"mine.Delay": {"slots": 2}})
    (inside / "config.yml").write_text(yaml.dump(config))
    with pytest.raises(ValueError, match=r"trained under mine\.Delay"):
        played(tmp_path)


class Watched(gym.Wrapper):
    def step(self, action):
        self.last_action = action
        return self.env.step(action)


class Reversed(gym.Wrapper):
    def step(self, action):
        obs, *rest = self.env.step(action)
        return obs[::-1], *rest


def test_other_wrappers_are_refused_if_they_change_observations():
    for wrapper in (gym.wrappers.NormalizeObservation, Reversed):
        with pytest.raises(ValueError, match=f"trained under {wrapper.__name__}"):
            played(trained(vec(inner=wrapper)))
    for form in ("Scores", "Sequential"):
        model = trained(vec(form, inner=lambda env: Watched(FeatureObservation(env))), steps=41)
        assert played(model) == own_loop(model)


@pytest.mark.parametrize("inner", [lambda env: env, FeatureObservation])
@pytest.mark.parametrize("form", ["Scores", "Subset", "Sequential"])
def test_another_m_or_n_is_named(form, inner, tmp_path):
    model = trained(vec(form, inner=inner))
    model.save(tmp_path / "m.zip")
    agents = {"live": model, "zip": tmp_path / "m.zip"}
    for sizes, reason in [
        ({"budget": 3}, "M=2"),
        ({"budget": 8}, "M=2"),
        ({"n_users": 20}, "N=10"),
    ]:
        skipped = evaluate(agents, "trap", 1, 1, horizon=2, **sizes).skipped
        assert [f"trained for {reason}" in why for why in skipped.values()] == [True, True]


@pytest.mark.parametrize("inner", [lambda env: env, FeatureObservation])
def test_a_zip_saved_as_an_episode_began_is_not_taken_for_another_m(inner, tmp_path):
    model = trained(vec("Subset", inner=inner), steps=H)
    model.save(tmp_path / "m.zip")
    assert played(tmp_path / "m.zip") == own_loop(model)


def test_each_seed_has_its_own_model(tmp_path):
    models = [PPO("MlpPolicy", vec(), seed=seed) for seed in range(2)]
    for model, other, seed in zip(models, (9, 10), range(2), strict=True):
        model.save(tmp_path / f"seed-{seed}.zip")
        model.save(tmp_path / f"m{other}.zip")
    expected = played(models[0], [0]) + played(models[1], [1])
    assert expected != played(models[0], 2)
    for agent in (tmp_path, f"mine={tmp_path}/m*.zip", {"mine": models}):
        assert played(agent, 2) == expected
    with pytest.raises(AgentError, match=r"no model for seed 2, only for \[0, 1\]"):
        played(tmp_path, 3)


def test_a_saved_model_holds_the_users_policy_class(tmp_path, monkeypatch):
    (tmp_path / "own_policy.py").write_text(
        "from stable_baselines3.ppo import MlpPolicy\nclass Mine(MlpPolicy): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model = PPO(__import__("own_policy").Mine, vec(), seed=0)
    (tmp_path / "m.zip").write_bytes(saved(as_agent(model, {}))[1])
    del sys.modules["own_policy"]
    (tmp_path / "own_policy.py").unlink()
    assert played(tmp_path / "m.zip") == own_loop(model)


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("order", ["n", "s", "ns", "sn"])
def test_index_policy_works_or_refuses(order, features):
    env = AoCSIVecEnv("trap", form="scores", features=features, horizon=H)
    for letter in order:
        env = WRAP[letter](env)
    if features and order == "n":
        model = trained(env, IndexPolicy)
        assert played(model) == own_loop(model)
    else:
        with pytest.raises(ValueError, match="stacked" if "s" in order else "norm_obs=False"):
            trained(env, IndexPolicy)
