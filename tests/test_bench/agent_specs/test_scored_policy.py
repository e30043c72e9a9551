"""Sampling, logits, reloaded statistics and SBX models, on four users."""

import pickle

import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from aocsi_agents import Policy, Problem
from aocsi_agents.policy import stand_in
from aocsi_agents.sb3 import AoCSIVecEnv
from aocsi_bench import trainer
from aocsi_bench.agent_specs.adapters import as_agent, check_usable
from aocsi_bench.agent_specs.parsing import agent_specs_of
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import AoCSISchedEnv, load_scenario

torch.set_num_threads(1)
SIZES = {"n_users": 4, "budget": 2, "horizon": 12}
SCENARIO = load_scenario("bursty", **SIZES)
PROBLEM = Problem.of(SCENARIO)
NO_SBX = "sbx-rl is not a dependency, and is not installed"


def raw(form="subset", scenario="bursty", **options):
    return AoCSIVecEnv(scenario, 2, form=form, **SIZES, **options)


def trained(algorithm, env, policy="MlpPolicy", **options):
    if "PPO" in algorithm.__name__:
        options |= {"n_steps": 16, "batch_size": 32, "n_epochs": 1}
    else:
        options |= {"learning_starts": 20, "buffer_size": 100, "batch_size": 4}
    return algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [8]}, **options).learn(32)


def spec_of(given):
    return agent_specs_of(given, in_process=True)[0]


def loaded(given):
    with spec_of(given).for_run(0, {}) as agent:
        return agent


def masks(agent, seed=0):
    """The masks of one episode, whose fading is the same for every seed."""
    agent.start(PROBLEM, seed)
    env, played = AoCSISchedEnv(SCENARIO), []
    obs, info = env.reset(seed=0)
    for _ in range(SCENARIO.horizon):
        played.append(agent.act(obs, info).tolist())
        obs, *_, info = env.step(played[-1])
    return played


def check_sampling(model, tmp_path):
    model.save(path := tmp_path / "m.zip")
    greedy, sampling = masks(as_agent(model, {})), Policy(model, sample=True)
    drawn = masks(live := as_agent(sampling, {}))
    assert drawn == masks(live) == masks(loaded(sampling)) == masks(loaded(f"{path}(sample=True)"))
    assert greedy == masks(loaded(path)) == masks(loaded(model.policy)) != drawn != masks(live, 1)
    assert live.can_sample and live.notices == ()
    (tmp_path / "ours.zip").write_bytes(live.to_bytes())
    assert masks(loaded(tmp_path / "ours.zip")) == drawn
    assert masks(loaded(f"{tmp_path}/ours.zip(sample=False)")) == greedy
    live.sample = False
    assert masks(live) == greedy
    agents = (model, sampling, path, f"{path}(sample=True)")
    assert len({spec_of(one).fingerprint for one in agents}) == 4


@pytest.mark.parametrize(
    ("algorithm", "form", "options"),
    [
        (PPO, "subset", {}),
        (PPO, "scores", {"use_sde": True}),
        (SAC, "scores", {"use_sde": True}),
        (DQN, "subset", {"exploration_final_eps": 0.5}),
        (MaskablePPO, "sequential", {}),
        (RecurrentPPO, "subset", {"policy": "MlpLstmPolicy"}),
    ],
)
def test_a_model_samples_only_if_asked_and_by_the_seed(algorithm, form, options, tmp_path):
    check_sampling(trained(algorithm, raw(form), **options), tmp_path)


@pytest.mark.parametrize(
    ("name", "form", "options"),
    [
        ("PPO", "subset", {}),
        ("DQN", "subset", {"exploration_final_eps": 0.5}),
        ("SAC", "scores", {}),
    ],
)
def test_an_sbx_model_plays_live_and_saved(name, form, options, tmp_path):
    algorithm = getattr(pytest.importorskip("sbx", reason=NO_SBX), name)
    model = trained(algorithm, env := raw(form), **options)
    check_sampling(model, tmp_path)
    (agent := loaded(model)).start(PROBLEM)
    obs = env.reset()
    assert np.array_equal(agent.predict(obs, env.lanes), model.predict(obs, deterministic=True)[0])
    assert type(algorithm.load(tmp_path / "ours.zip")) is algorithm
    before = agent.identity[0][1]
    after = as_agent(model.learn(32), {}).identity[0][1]
    assert not all(map(np.array_equal, before, after))


@pytest.mark.parametrize("library", ["stable_baselines3", "sbx"])
@pytest.mark.parametrize("bare", [False, True])
def test_what_a_trainer_returns_is_saved_with_its_choice(library, bare, tmp_path):
    algorithm = pytest.importorskip(library, reason=NO_SBX).PPO

    @trainer
    def mine(trial):
        model = trained(algorithm, trial.make_sb3(2, form="subset"))
        return Policy(model.policy if bare else model, sample=True)

    def scores(outcome):
        return [row["throughput"] for row in outcome.rows[-2:]]

    first = run(as_agent(mine, {}), SCENARIO, 3, Protocol(3, 2), keep_model=True)
    assert (first.unranked, first.not_saved, first.model[0]) == ("", "", ".zip")
    (tmp_path / "m.zip").write_bytes(first.model[1])
    assert (again := loaded(tmp_path / "m.zip")).sample
    assert scores(run(again, SCENARIO, 3, Protocol(3, 2))) == scores(first)


def test_models_that_may_mislead_get_notices(tmp_path):
    (untrained := PPO("MlpPolicy", raw())).save(tmp_path / "m.zip")
    for given, words in [
        (untrained, "never been trained"),
        (tmp_path / "m.zip", "never been trained"),
        (untrained.policy, "without its model"),
        (Policy(trained(TD3, raw("scores")), sample=True), "no distribution"),
    ]:
        (notice,) = loaded(given).notices
        assert notice.startswith("it ") and words in notice
    with pytest.raises(ValueError, match="sample"):
        loaded(f"{tmp_path}/m.zip(sample='no')")


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_reloading_with_the_wrong_statistics(algorithm, features, tmp_path):
    def plain():
        return raw(features=features)

    def verdict(given):
        try:
            return " ".join(loaded(given).notices)
        except ValueError as error:
            return f"refused: {error}"

    model = trained(algorithm, env := VecNormalize(plain()))
    model.save(path := tmp_path / "m.zip")
    env.save(own := tmp_path / "own.pkl")
    right = algorithm.load(path, env=VecNormalize.load(own, plain()))
    for given in (model, right, f"{path}(normalize='{own}')"):
        assert verdict(given) == ""
        assert masks(loaded(given)) == masks(loaded(model))
    assert "lacks their statistics" in verdict(algorithm.load(path))
    expected = "refused: the model was trained under" if algorithm is PPO else "it was given a new"
    assert verdict(algorithm.load(path, env=plain())).startswith(expected)

    new = VecNormalize(plain())
    for _ in range(2):
        assert "is given new VecNormalize" in verdict(algorithm.load(path, env=new))
        new.reset()
    for _ in range(4):
        new.step(np.array([0, 5]))
    new.save(other := tmp_path / "other.pkl")
    assert "is given new VecNormalize" in verdict(f"{path}(normalize='{other}')")
    assert verdict(algorithm.load(path, env=new)).startswith("it has VecNormalize statistics")

    new.training = False
    assert verdict(trained(algorithm, VecFrameStack(new, 2) if algorithm is PPO else new)) == ""
    model.learn(32)  # later statistics, as with the best model of an `EvalCallback`
    assert verdict(algorithm.load(path, env=env)) == ""
    only_clipping = trained(algorithm, VecNormalize(plain(), training=False))
    assert not verdict(only_clipping).startswith("refused")

    trained(algorithm, plain()).save(path)
    assert verdict(path) == ""
    assert "were not normalised" in verdict(f"{path}(normalize='{own}')")
    if algorithm is PPO:
        assert "were not normalised" in verdict(PPO.load(path, env=env))
        assert verdict(PPO.load(path, env=plain())) == ""


def test_normalised_rewards_under_fairness_need_nothing(tmp_path):
    model = trained(PPO, VecNormalize(raw(scenario="fair-spread"), norm_obs=False))
    model.save(tmp_path / "m.zip")
    assert loaded(model).notices == loaded(tmp_path / "m.zip").notices == ()


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_the_highest_allowed_logit_is_played(library):
    array = pytest.importorskip(library, reason="JAX is not a dependency").asarray
    users = Policy(lambda obs: array([-3.0, -1.0, -4.0, -2.0]), form="sequential")
    subsets = Policy(lambda obs: array([[0, 1, 2, 3, 9, 5]]), form="subset")
    assert masks(users) == masks(subsets) == [[0, 1, 0, 1]] * 12
    assert users.can_sample and not users.sample


def test_a_network_of_logits_plays_its_argmax():
    actor = torch.nn.Sequential(torch.nn.Linear(raw().observation_space.shape[0], 6))
    by_hand = Policy(lambda obs: actor(torch.tensor(obs)).argmax(), form="subset")
    assert masks(Policy(actor, form="subset")) == masks(by_hand)


def test_logits_are_sampled_from_their_softmax_over_the_allowed_actions():
    policy = Policy(lambda obs: np.log([4, 1, 2, 5]), form="sequential", sample=True)
    assert masks(policy) == masks(policy) != masks(policy, 1)
    lanes = stand_in(PROBLEM, "sequential", False)
    lanes.form.masks([0])
    picks = [policy.predict(np.zeros((1, 1)), lanes)[0] for _ in range(3000)]
    assert np.bincount(picks) / 3000 == pytest.approx([0, 1 / 8, 2 / 8, 5 / 8], abs=0.03)
    assert policy.can_sample and policy.notices == ()
    masks(policy := Policy(lambda obs: np.full(6, 1 / 6), form="subset", sample=True))
    assert "look like probabilities" in policy.notices[0]


@pytest.mark.parametrize(
    ("output", "options", "words"),
    [
        ([0, 1, np.nan, 3], {"form": "sequential"}, "NaN"),
        ([0] + [-np.inf] * 3, {"form": "sequential"}, "-inf for every allowed"),
        (2, {"form": "subset", "sample": True}, "must return 6 logits"),
        ([0, 1, 2, 3], {"form": "scores", "sample": True}, "sample=True needs"),
        ((2, None), {"form": "subset"}, r"Policy\(lambda obs: function\(obs\)\[0\]"),
    ],
)
def test_bad_logits_are_named(output, options, words):
    with pytest.raises(ValueError, match=words):
        masks(Policy(lambda obs: output, **options))


def test_a_pickled_policy_without_the_attributes_of_sampling_is_greedy():
    policy = Policy(np.argmin, form="subset")
    del policy.sample, policy.can_sample
    assert masks(pickle.loads(pickle.dumps(policy))) == masks(Policy(np.argmin, form="subset"))


def test_what_cannot_be_played_is_shown_its_policy():
    (agent := torch.nn.Module()).actor = torch.nn.Linear(8, 6)
    for refuse in (Policy, spec_of):
        with pytest.raises(ValueError, match=r"Policy\(agent.actor, form="):
            refuse(agent)
    with pytest.raises(ValueError, match=r"Policy\(module, form="):
        masks(as_agent(agent.actor, {}))
    with pytest.raises(ValueError, match=r"Policy\(lambda obs: action, form="):
        check_usable({"weights": 1}, "it")


def test_a_flax_module_is_shown_its_policy():
    with pytest.raises(ValueError, match=r"network.apply\(params, obs\)"):
        spec_of(pytest.importorskip("flax.linen", reason="Flax is not a dependency").Dense(6))
