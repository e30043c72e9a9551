"""One run: an agent on a scenario with one seed, trained and then frozen."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from aocsi_agents import Agent, TableAgent
from aocsi_agents.base import check_support, inherits, uses_olla
from aocsi_agents.policy import BatchAgent, SelfTraining
from aocsi_agents.sb3.learners import DeepLearner
from aocsi_bench.agent_specs.adapters import _Function, as_agent, check_usable
from aocsi_bench.agent_specs.saving import saved
from aocsi_bench.isolation.digests import Provenance
from aocsi_bench.rollout.episode_log import VALIDATION_SLOTS, EpisodeLog
from aocsi_bench.rollout.final_score import (
    choose_sampling,
    give_statistics,
    in_eval_mode,
    play_the_other_way,
)
from aocsi_bench.rollout.phase import play_phase, problem_for
from aocsi_bench.rollout.protocol import BUDGET_TOLERANCE, Protocol, Row
from aocsi_bench.rollout.stopwatch import working_time
from aocsi_bench.rollout.trial import Trial
from aocsi_gym import Scenario

_NOT_COUNTED = (
    "none of its training slots was counted. Train in environments of this scenario, from the "
    "trial or gym.make, in rollouts that fit the budget; give a policy that was trained elsewhere "
    "without @trainer"
)

Watch = Callable[[EpisodeLog], AbstractContextManager]


@dataclass
class Outcome:
    """The result of a run: a row for each episode, and the time and slots that it took."""

    rows: list[Row] = field(default_factory=list)
    seconds: float = 0.0
    slots_used: int | None = 0  # None for a policy that was trained elsewhere
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    model: tuple[str, bytes] | None = None  # file suffix and content
    not_saved: str = ""  # why a model is missing
    unranked: str = ""  # why it must not be ranked
    known_statistics: bool = False  # whether the agent was given the channel statistics
    may_learn: bool = False  # though it has no `observe`, since its own `act` sees what was found
    irregular: list[int] = field(default_factory=list)  # see `EpisodeLog.irregular`
    validation_slots: int = 0
    sampled: bool = False  # whether the frozen policy sampled its actions
    olla: bool = False  # whether OLLA chose the frozen policy's levels
    other_way: list[Row] = field(default_factory=list)  # the held-out rows, sampled if it did not
    notices: list[str] = field(default_factory=list)  # about the policy
    scripts: Provenance = field(default_factory=dict)  # that the trainer ran

    def take_training(self, log: EpisodeLog, rows: list[Row]) -> None:
        """Store the training of an agent that trains itself. `rows` are those of `log`."""
        self.rows, self.irregular = rows, log.irregular()
        self.slots_used, self.validation_slots = log.slots_played(), log.counts[VALIDATION_SLOTS]
        if (kept := sum(row["length"] for row in rows)) < self.slots_used:
            self.unranked = f"the temporary folder was full, so its curve ends after {kept:,} slots"


def run(
    agent: Agent,
    scenario: Scenario,
    seed: int,
    protocol: Protocol,
    keep_model: bool = False,
    watch: Watch = nullcontext,
    training: EpisodeLog | None = None,
) -> Outcome:
    """Train and evaluate `agent`. `scenario` already has this seed's statistics.

    Training takes place within `watch(training)`. By default that episode log is a new one,
    which counts only the environments that the harness makes, in this process.
    """
    began, outcome, budget = working_time(), Outcome(), protocol.episodes * scenario.horizon
    training = training or EpisodeLog(scenario, seed, protocol, "train")
    held_out = EpisodeLog(scenario, seed, protocol, "eval")
    check_support(agent, scenario.extensions)
    first = held_out.current_statistics() if agent.pretrained else scenario
    agent.start(problem_for(agent, first), seed)
    returned: Any = agent
    if agent.pretrained:
        outcome.slots_used = None
    elif isinstance(agent, SelfTraining):
        with watch(training):
            returned = agent.train(trial := Trial(training))
        outcome.scripts = trial.scripts
        outcome.take_training(training, training.close())
        if not outcome.slots_used:
            outcome.slots_used, outcome.unranked = None, _NOT_COUNTED
        elif outcome.slots_used > BUDGET_TOLERANCE * budget:
            outcome.unranked = _over_budget(outcome.slots_used, budget, returned)
    else:
        with (
            watch(training),
            in_eval_mode(agent) if isinstance(agent, _Function) else nullcontext(),
        ):
            play_phase(agent, training)
        outcome.rows = training.rows
        table_learns = isinstance(agent, TableAgent) and agent.learns
        outcome.slots_used = budget * (
            table_learns or not inherits(agent, "observe", Agent, TableAgent)
        )
        is_built_in_index = getattr(agent.act, "__module__", "").startswith("aocsi_agents.index.")
        outcome.may_learn = not (outcome.slots_used or is_built_in_index)
    try:
        policy = agent if returned is agent else _returned_policy(returned)
        if returned is not agent:
            give_statistics(policy, held_out.current_statistics(), seed)
        outcome.known_statistics = bool(agent.known_statistics or policy.known_statistics)
        policy.freeze()
        policy.training = False
        with in_eval_mode(policy):
            if isinstance(agent, DeepLearner) and policy is agent:
                outcome.validation_slots += choose_sampling(agent, scenario, seed, protocol)
            play_phase(policy, held_out)
            if isinstance(policy, BatchAgent):
                outcome.sampled, outcome.notices = policy.sample, list(policy.notices)
                if policy.can_sample:
                    again = EpisodeLog(scenario, seed, protocol, "eval")
                    outcome.other_way = play_the_other_way(policy, again)
        outcome.rows, outcome.olla = outcome.rows + held_out.rows, uses_olla(policy, scenario)
    except Exception as error:
        if returned is agent or not outcome.rows:
            raise
        outcome.unranked = f"it has no final score ({type(error).__name__}: {error})"
        keep_model = False
    outcome.seconds = working_time() - began
    outcome.hyperparameters = _hyperparameters(agent)
    if keep_model and not agent.pretrained:
        try:
            outcome.model = saved(policy, anything=isinstance(agent, SelfTraining))
        except Exception as error:  # the results matter more than the model
            outcome.not_saved = str(error)
    return outcome


def _returned_policy(returned: Any) -> Agent:
    if returned is None:
        raise ValueError("the trainer returned no policy")
    check_usable(returned, f"the {type(returned).__name__} that the trainer returned")
    return as_agent(returned, {})


def _over_budget(used: int, budget: int, returned: Any) -> str:
    """Return why a trainer is not ranked, with the likely cause and its fix."""
    reason = f"it trained on {used:,} slots, over 5% above the budget of {budget:,}. "
    model = getattr(returned, "function", returned)
    asked, trained = (getattr(model, name, 0) for name in ("_total_timesteps", "num_timesteps"))
    advice = "For EvalCallback or evaluate_policy, make an environment with validation=True."
    if not (hasattr(model, "rollout_buffer") and trained > BUDGET_TOLERANCE * asked > 0):
        return f"{reason}Train for trial.slots, in whole rollouts of n_steps × envs. {advice}"
    n_steps, n_envs = model.n_steps, model.n_envs
    fitting = min(range(2, n_steps + 2), key=lambda n: (-asked % (n * n_envs), -n))
    return (
        f"{reason}SB3 finishes its last rollout of n_steps × envs = {n_steps * n_envs:,} steps; "
        f"n_steps={fitting} fits.{f' {advice}' * (used > trained)}"
    )


def _hyperparameters(agent: Agent) -> dict[str, Any]:
    """Return the constructor's arguments that the agent keeps as attributes, as plain values."""
    found = {key: getattr(agent, key, None) for key in inspect.signature(type(agent)).parameters}
    if isinstance(agent, SelfTraining):
        found = agent.shown_settings()
    return {
        key: value if isinstance(value, bool | int | float | str) else _described(value)
        for key, value in found.items()
        if value is not None
    }


def _described(value: Any) -> str:
    return getattr(value, "__name__", None) or repr(value)[:200]
