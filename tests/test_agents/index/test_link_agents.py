"""The built-in agents under rate choice, late reports and ACKs."""

import numpy as np
import pytest

from aocsi_agents import Agent, Policy, TableAgent, load_agent, make_agent
from aocsi_agents.planning.point_based import new_scratch, plan_ahead, rank_by_beliefs
from aocsi_bench import AgentError, evaluate, load_results, trainer
from aocsi_bench.agent_specs.trainers import Trainer
from aocsi_bench.rollout.protocol import Protocol
from aocsi_bench.rollout.run import run
from aocsi_gym import AoCSISchedEnv, Channel, OllaAction, Scenario, load_scenario
from conftest import LINKS, SAMPLES, mixed_scenario, play, scalars


def held_out(agent, scenario, episodes=1, eval_episodes=10, column="objective"):
    agent = make_agent(agent) if isinstance(agent, str) else agent
    rows = run(agent, load_scenario(scenario), 0, Protocol(episodes, eval_episodes)).rows
    return np.array([row[column] for row in rows if row["phase"] == "eval"])


@pytest.mark.parametrize(
    ("name", "link"),
    [
        *[
            (name, "late")
            for name in ("random", "myopic", "mgf", "whittle", "online-mgf", "pooled-mgf")
        ],
        *[(name, "fair") for name in ("mgf", "pf", "pooled-mgf")],
        ("mgf", "delay alone"),
    ],
)
def test_compiled_episodes_are_those_of_the_plain_loop(name, link):
    """The plain loop gets observations and `info` only, so the kernel uses nothing else."""
    scenario, stepwise = mixed_scenario().replaced(**LINKS[link]), make_agent(name)
    stepwise.act = lambda obs, info, act=stepwise.act: act(obs, info)
    earned = [held_out(agent, scenario, 3, 2, "throughput") for agent in (name, stepwise)]
    assert earned[0] == pytest.approx(earned[1], rel=1e-12)


@pytest.mark.parametrize("link", ["late", "ack", "late ack"])
def test_the_expected_throughput_and_luck_are_unbiased(link):
    scenario = mixed_scenario().replaced(**LINKS[link])
    rows = run(make_agent("whittle"), scenario, 0, Protocol(1500, 1)).rows
    for errors in ([r["throughput"] - r["objective"] for r in rows], [r["luck"] for r in rows]):
        assert abs(np.mean(errors)) < 3.5 * np.std(errors) / np.sqrt(len(errors))


def test_mgf_is_near_the_prototypes_and_above_myopic_and_olla():
    for name, prototype in [("link", 5.72), ("link-late", 4.44)]:
        assert held_out("mgf", name, 1, 300).mean() == pytest.approx(prototype, abs=0.04)
    for name in ("link-ack", "cell"):
        mgf, *others = (held_out(agent, name, 1, 2).mean() for agent in ("mgf", "myopic", "olla"))
        assert mgf > 1.05 * max(others)


def test_with_two_states_the_gains_from_beliefs_are_those_from_reports():
    """There an ACK is the state, so a plain discounted value iteration is an oracle."""
    user, price = Channel.on_off(0.9, 0.2), 0.7
    on = np.array([np.linalg.matrix_power(user.transition, a)[:, 1] for a in range(1, 61)])
    values = np.zeros((60, 2))
    for _ in range(500):
        serve = on + 0.99 * (on * values[0, 1] + (1 - on) * values[0, 0])
        wait = 0.99 * np.vstack([values[1:], values[-1]])
        values = np.maximum(serve - price, wait)
    ahead = plan_ahead(user.transition[None], user.rates[None], price, np.random.default_rng(0))
    beliefs, (indices, levels) = np.c_[1 - on[:6].ravel(), on[:6].ravel()], np.zeros((2, 12))
    rank_by_beliefs(
        beliefs,
        np.zeros(12, int),
        ahead,
        user.rates[None],
        indices,
        levels := levels.astype(int),
        *new_scratch(),
    )
    assert indices == pytest.approx((serve - wait)[:6].ravel(), abs=0.01) and (levels == 2).all()


def test_pooled_mgf_learns_a_matrix_from_acks_alone():
    user = Channel([[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0, 0.1, 0.9]], [0, 1, 1.8])
    scenario, agent = Scenario([user] * 2, 1, **LINKS["ack"]), make_agent("pooled-mgf")
    assert held_out(agent, scenario, 12, 2).mean() > 0.97 * held_out("mgf", scenario, 12, 2).mean()
    assert agent.estimated_transitions() == pytest.approx(np.array([user.transition] * 2), abs=0.12)


@pytest.mark.parametrize("link", ["late", "fair", "late ack"])
def test_a_saved_learner_continues_exactly(link, tmp_path):
    env = AoCSISchedEnv(scenario := mixed_scenario().replaced(**LINKS[link]))
    straight = play(make_agent("pooled-mgf", scenario), env, 150)

    def reloaded(agent):
        agent.save(tmp_path / "agent.npz")
        return load_agent(tmp_path / "agent.npz")

    assert play(make_agent("pooled-mgf", scenario), env, 150, {77: reloaded}) == straight


def test_learners_of_version_4_load():
    for name, keys in [("late", LINKS["late"]), ("ack", LINKS["ack"])]:
        agent = load_agent(SAMPLES / f"v4/pooled-{name}.npz")
        scenario = load_scenario("trap-small", horizon=50, **keys)
        assert agent.has_evidence() and evaluate(agent, scenario, 1, 1).per_seed["score"][0] > 0.3


class Bold(Agent):
    chooses_levels = True

    def act(self, obs, info):
        return [5, 5, 5] + [0] * 9


def test_masks_get_ollas_levels_and_the_tables_say_so(tmp_path):
    def first_three(obs):
        return np.arange(12) < 3

    agents = {"mask": first_three, "policy": Policy(first_three), "bold": Bold, "olla": "olla"}
    agents |= {
        "levels": Policy(lambda obs: 5 * first_three(obs), chooses_levels=True),
        "learner": "online-mgf",
    }
    evaluate(agents, "link-ack", 1, 1, horizon=40, eval_episodes=2, out=tmp_path)
    results = load_results(tmp_path)
    first = results.episodes.query("phase == 'train'").set_index("agent")
    env = OllaAction(AoCSISchedEnv("link-ack", horizon=40))
    env.reset(seed=0)
    steps = [env.step(first_three(None)) for _ in range(40)]
    assert first["throughput"]["mask"] == pytest.approx(np.mean([step[1] for step in steps]))
    assert first["failed_share"]["mask"] == pytest.approx(
        sum(step[4]["failed"].sum() for step in steps) / 120
    )
    final = results.per_seed.set_index("agent")["throughput"]
    assert final["mask"] == final["policy"] != final["bold"] == final["levels"]
    text = " ".join(str(results).split())
    assert "OLLA chose their rates: mask, policy." in text and " failed " in text
    assert results.skipped == {("link-ack", "learner"): "it does not support ACK-only feedback"}
    assert "train/failed_share" in scalars(tmp_path / "tb/link-ack/olla/seed-0")
    with pytest.raises(ValueError, match="there and now: feedback_delay unset and 2"):
        late = load_scenario("link-ack", feedback_delay=2)
        evaluate("olla", late, 1, 1, horizon=40, eval_episodes=2, out=tmp_path)


@pytest.mark.parametrize(
    "agent", [lambda obs: [5] + [0] * 11, Policy(lambda obs: np.ones(24), "scores")]
)
def test_levels_from_an_agent_that_did_not_declare_them_are_refused(agent):
    with pytest.raises((AgentError, ValueError), match="chooses_levels=True"):
        evaluate({"mine": agent}, "link", 1, 1, horizon=5)


@pytest.mark.parametrize("olla", [False, True])
def test_a_trainers_slots_are_measured_as_it_was_paid(olla):
    rewards = []

    @trainer
    def at_random(trial):
        env = trial.make("subset", olla=olla)
        env.reset()
        rewards.extend(env.step(env.action_space.sample())[1] for _ in range(trial.slots))
        return Policy(lambda obs: env.action_space.sample(), "subset", chooses_levels=not olla)

    rows = run(
        Trainer(at_random, {}), load_scenario("link-late", horizon=50), 0, Protocol(1, 1)
    ).rows
    assert rows[0]["throughput"] == pytest.approx(np.mean(rewards)) and len(rows) == 2


def test_a_table_agent_counts_late_reports_at_their_true_gaps():
    class Counting(TableAgent):
        learns = True

        def index_table(self):
            return np.minimum(np.arange(6), 3)[None, None]

    scenario, compiled, stepwise = (
        mixed_scenario().replaced(**LINKS["late"]),
        Counting(),
        Counting(),
    )
    stepwise.act = lambda obs, info, act=stepwise.act: act(obs, info)
    held_out(compiled, scenario), held_out(stepwise, scenario)
    assert (compiled.transition_counts() == stepwise.transition_counts()).all()
    assert compiled.transition_counts().sum() == 3 * (60 - scenario.feedback_delay)


def test_a_table_agent_cannot_claim_to_choose_levels():
    class Claiming(TableAgent):
        chooses_levels = True

    with pytest.raises(ValueError, match="a table chooses only users"):
        held_out(Claiming(), "link")


def test_a_replayed_trace_can_have_rate_choice():
    user = Channel([[1 / 3] * 3] * 3, [0, 1, 3])
    scenario = Scenario([user] * 2, 1, 30, recordings=[[0, 1, 2], [1]], rate_choice=True)
    summary = evaluate(["random", "mgf"], scenario, 300, 1).per_seed.set_index("agent")
    assert (
        summary["best"]["mgf"] == pytest.approx(5 / 3)
        and summary["best_kind"]["mgf"] == "clairvoyant"
    )
    assert summary["random"]["mgf"] == pytest.approx((5 / 9 + 1 / 3) / 2)
    assert summary["train_score"]["random"] == pytest.approx(0, abs=0.03)


def test_schedule_gives_levels_or_says_that_it_needs_more():
    assert make_agent("myopic", "link").schedule([6] + [0] * 11, [1] * 12)[0] == 7
    for name in ("link-late", "link-ack"):
        with pytest.raises(ValueError, match=r"call act\(obs, info\)"):
            make_agent("myopic", name).schedule([0] * 12, [1] * 12)
