"""Stable-Baselines3 learners as agents. torch is imported only when one is made."""

from __future__ import annotations

import importlib
import inspect
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from aocsi_agents.base import Agent, CannotRun, Problem, checked_flag, checked_number, uses_olla
from aocsi_agents.planning.relaxation import PLAYABLE_UNAWARE, WITH_STATE_REPORTS
from aocsi_agents.policy import SelfTraining
from aocsi_agents.sb3.extra import require_sb3
from aocsi_agents.sb3.model_agent import ModelAgent
from aocsi_gym.model.checks import unknown, whole_number
from aocsi_gym.wrappers.batch import EnvBatch
from aocsi_gym.wrappers.forms import FORMS, count_subsets

if TYPE_CHECKING:
    from aocsi_agents.sb3.vec_env import AoCSIVecEnv

MAX_SUBSETS = 5000  # a network has an output for each
_MIN_UPDATES = 10  # when long rollouts call for fewer environments
MAX_PICK_WORK = 10_000  # N × M: the sequential form sees all users at each of M steps a slot


class DeepLearner(SelfTraining, ModelAgent):
    """An SB3 algorithm with tuned defaults.

    Args:
        form: The action form, in place of the algorithm's usual one.
        n_envs: The most environments to run side by side.
        tuned: False gives the library's own defaults, raw observations and raw rewards.
        olla: Under rate choice, let OLLA choose the levels, so that it learns only whom to serve.
        **hyperparameters: Passed to the algorithm, over the defaults.
    """

    supported_extensions: tuple[str, ...] = PLAYABLE_UNAWARE
    ALGORITHM: ClassVar[tuple[str, str]]
    FORM: ClassVar[str]
    ALLOWED_FORMS: ClassVar[tuple[str, ...]] = tuple(FORMS)
    N_ENVS: ClassVar[int] = 50

    def __init__(
        self,
        form: str | None = None,
        n_envs: int | None = None,
        tuned: bool = True,
        olla: bool = False,
        **hyperparameters: Any,
    ) -> None:
        require_sb3()
        self.chooses_levels = not checked_flag("olla", olla)
        self.features = self.tuned = checked_flag("tuned", tuned)
        raw = not tuned and "mask" in self.ALLOWED_FORMS
        self.form = form or ("mask" if raw else self.FORM)
        if self.form not in self.ALLOWED_FORMS:
            raise ValueError(unknown("form", self.form, self.ALLOWED_FORMS))
        default_envs = self.N_ENVS if tuned else 8
        self.n_envs = whole_number("n_envs", default_envs if n_envs is None else n_envs, 1)
        accepted = self._parameters().keys() - {"env", "seed", "problem"}
        for option in hyperparameters:
            if option not in accepted:
                names = ["form", "n_envs", "tuned", "olla", *sorted(accepted)]
                raise ValueError(unknown("option", option, names))
        for option in hyperparameters.keys() & {"n_steps", "batch_size", "n_epochs"}:
            if hyperparameters[option] is not None:
                whole_number(option, hyperparameters[option], 1, error=ValueError)
        for option in hyperparameters.keys() & {"gamma", "gae_lambda"}:
            checked_number(option, hyperparameters[option], 0, 1)
        self.hyperparameters, self._any_num_envs = hyperparameters, n_envs is None
        self.model = None

    def start(self, problem: Problem, seed: int = 0) -> None:
        super().start(problem, seed)
        n_users, budget = problem.n_users, problem.budget
        if self.form == "subset" and count_subsets(n_users, budget) > MAX_SUBSETS:
            raise CannotRun(f"{n_users} choose {budget} is more than {MAX_SUBSETS} subsets")
        if self.form == "sequential" and n_users * budget > MAX_PICK_WORK:
            raise CannotRun(
                f"{budget} picks a slot among {n_users} users: N × M is over {MAX_PICK_WORK}"
            )
        self.model = None

    def train(self, trial: Any) -> Agent:
        self.n_envs = trial.even_lanes(self.n_envs)
        steps = self._settings(self.n_envs, trial.slots).get("n_steps", self._default("n_steps"))
        slots = -(-(steps or 1) // self._steps_per_slot)
        if self._any_num_envs and slots * self.n_envs > trial.slots:
            self.n_envs = trial.even_lanes(max(1, trial.slots // (_MIN_UPDATES * slots)))
        olla = uses_olla(self, self.problem)
        self.fit(trial.make_sb3(self.n_envs, self.form, self.features, olla=olla), trial.slots)
        return self

    def fit(self, env: AoCSIVecEnv, slots: int) -> None:
        """Train on `slots` slots of `env`, which has this agent's form and features."""
        from aocsi_agents.sb3.training import learn_exactly

        self.settings = self._settings(env.num_envs, slots)
        seed = int(self.rng.integers(2**31))
        self.model = self._algorithm()(seed=seed, **self._env_arguments(env), **self.settings)
        learn_exactly(self.model, slots * self._steps_per_slot)
        self.model.env = None
        if not self.model._n_updates:
            names = ("n_steps", "learning_starts", "train_freq")
            delays = {
                name: value
                for name in names
                if (value := self.settings.get(name, self._default(name)))
            }
            raise CannotRun(
                f"it made no update in {slots:,} slots, with {env.num_envs} environments and "
                f"{delays}; lower those, or give it more episodes"
            )

    def shown_settings(self) -> dict[str, Any]:
        return {"form": self.form, "n_envs": self.n_envs, "tuned": self.tuned} | self.settings

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        """Return the tuned hyperparameters for `n_envs` envs and a training budget of `slots`."""
        raise NotImplementedError

    def predict(self, observations: np.ndarray, lanes: EnvBatch) -> np.ndarray:
        if self.model is None:
            raise RuntimeError("this agent has no model yet: train it with evaluate() or fit()")
        return super().predict(observations, lanes)

    def to_bytes(self) -> bytes:
        """Return the model as the zip that SB3 saves, with `notes` added."""
        from aocsi_agents.sb3.archive import zipped

        if not self.acts_as_its_model:
            raise ValueError(f"{type(self).__name__} acts in its own way, which a zip would lack")
        return zipped(self.model, self.notes)

    @property
    def notes(self) -> dict[str, Any]:
        """The metadata that its zip holds beside the model: its N and M, and whether it samples."""
        return {"sizes": [self.problem.n_users, self.problem.budget], "sample": self.sample}

    @property
    def acts_as_its_model(self) -> bool:
        """Whether the SB3 model alone would act as this agent does."""
        return (type(self).predict, type(self).act) == (DeepLearner.predict, DeepLearner.act)

    @property
    def _steps_per_slot(self) -> int:
        return self.problem.budget if self.form == "sequential" else 1

    def _env_arguments(self, env: AoCSIVecEnv) -> dict[str, Any]:
        """Return the algorithm's arguments that are not hyperparameters, such as its `env`."""
        from aocsi_agents.sb3.training import CentredRewards

        return {"env": CentredRewards(env, self._steps_per_slot) if self.tuned else env}

    def _settings(self, n_envs: int, slots: int) -> dict[str, Any]:
        tuned = self.defaults(n_envs, self._steps_per_slot, slots) if self.tuned else {}
        return {"policy": "MlpPolicy", "device": "cpu"} | tuned | self.hyperparameters

    def _default(self, option: str) -> Any:
        """Return the library's default for an option, or None if the algorithm lacks the option."""
        parameter = self._parameters().get(option)
        return parameter and parameter.default

    def _parameters(self) -> dict[str, inspect.Parameter]:
        """Return the algorithm's named arguments, with those that it passes on to its base."""
        found: dict[str, inspect.Parameter] = {}
        for base in self._algorithm().__mro__:
            declared = inspect.signature(base).parameters.values()
            found = {
                p.name: p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            } | found
            if all(p.kind != p.VAR_KEYWORD for p in declared):
                break
        return found

    def _algorithm(self) -> Any:
        module, name = self.ALGORITHM
        return getattr(importlib.import_module(module), name)


def _linear_decay(start: float) -> Any:
    from stable_baselines3.common.utils import LinearSchedule

    return LinearSchedule(start, 0.0, 1.0)


def _policy_kwargs(relu: bool = False) -> dict[str, Any]:
    from torch.nn import ReLU, Tanh

    optimizer = {"fused": True, "eps": 1e-5}
    return {"activation_fn": ReLU if relu else Tanh, "optimizer_kwargs": optimizer}


def _ppo_defaults(n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
    rollout = min(max(2, round(2000 / n_envs / 4)) * 4, slots // n_envs)
    n_steps = max(2, rollout * steps_per_slot)
    return {
        "n_steps": n_steps,
        "batch_size": max(2, n_steps * n_envs // 4),
        "n_epochs": 2,
        "gamma": 0.95 ** (1 / steps_per_slot),
        "gae_lambda": 0.5 ** (1 / steps_per_slot),
        "learning_rate": _linear_decay(2e-3),
    }


class PPO(DeepLearner):
    """SB3's PPO on the scores form."""

    ALGORITHM = ("stable_baselines3", "PPO")
    FORM = "scores"

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        return _ppo_defaults(n_envs, steps_per_slot, slots) | {
            "n_epochs": 4,
            "target_kl": 1.0,  # a step's divergence grows with N; at 1000 users, ratios overflow
            "policy_kwargs": _policy_kwargs() | {"log_std_init": -1.0},
        }


class A2C(DeepLearner):
    """SB3's A2C on the scores form."""

    ALGORITHM = ("stable_baselines3", "A2C")
    FORM = "scores"

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        return {
            "n_steps": max(2, min(8, slots // n_envs) * steps_per_slot),
            "gamma": 0.95 ** (1 / steps_per_slot),
            "gae_lambda": 0.5 ** (1 / steps_per_slot),
            "learning_rate": _linear_decay(2e-3),
            "use_rms_prop": False,
            "normalize_advantage": True,
            "policy_kwargs": _policy_kwargs() | {"log_std_init": -1.0},
        }


class DQN(DeepLearner):
    """SB3's DQN on the subset form."""

    ALGORITHM = ("stable_baselines3", "DQN")
    FORM = "subset"
    ALLOWED_FORMS = ("subset", "sequential")
    N_ENVS = 100

    def start(self, problem: Problem, seed: int = 0) -> None:
        self.chooses_levels &= self.form != "subset"  # with levels, that form is not Discrete
        super().start(problem, seed)

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        return {
            "buffer_size": 200_000,
            "learning_starts": min(1000, slots // 2),
            "batch_size": 256,
            "train_freq": max(1, round(min(100, slots // 4) / n_envs)),
            "target_update_interval": 5000,
            "gamma": 0.8 ** (1 / steps_per_slot),
            "exploration_fraction": 0.6,
            "learning_rate": _linear_decay(4e-3),
            "policy_kwargs": _policy_kwargs(relu=True),
        }


class MaskablePPO(DeepLearner):
    """sb3-contrib's MaskablePPO on the sequential form."""

    ALGORITHM = ("sb3_contrib", "MaskablePPO")
    FORM = "sequential"
    ALLOWED_FORMS = ("sequential", "subset")
    N_ENVS = 200

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        defaults = _ppo_defaults(n_envs, steps_per_slot, slots)
        return defaults | {"ent_coef": 0.01, "policy_kwargs": _policy_kwargs(relu=True)}


class RecurrentPPO(DeepLearner):
    """sb3-contrib's RecurrentPPO, on the subset form if M is 1 and otherwise on scores."""

    ALGORITHM = ("sb3_contrib", "RecurrentPPO")
    FORM = "scores"
    ALLOWED_FORMS = ("scores", "subset", "sequential")  # its buffer cannot hold masks

    def __init__(
        self, form: str | None = None, n_envs: int | None = None, tuned: bool = True, **more: Any
    ) -> None:
        more = {"policy": "MlpLstmPolicy", **more}
        super().__init__(form, n_envs, tuned, **more)
        self._any_form = tuned and form is None

    def start(self, problem: Problem, seed: int = 0) -> None:
        if self._any_form:
            self.form = "subset" if problem.budget == 1 else self.FORM
        super().start(problem, seed)

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        lstm = {"lstm_hidden_size": 64, "net_arch": [], "log_std_init": -1.0}
        return _ppo_defaults(n_envs, steps_per_slot, slots) | {
            "n_epochs": 4,
            "target_kl": 1.0,
            "ent_coef": 0.01 * (self.form != "scores"),
            "gamma": 0.9 ** (1 / steps_per_slot),
            "gae_lambda": 0.3 ** (1 / steps_per_slot),
            "learning_rate": _linear_decay(1e-2),
            "policy_kwargs": _policy_kwargs() | lstm,
        }


class IndexPPO(PPO):
    """PPO with an index policy: one small network scores every user.

    Under rate choice it has a head for each level too; without `credit`, OLLA chooses the levels.

    Args:
        identity: Whether the network tells users apart. Without, its model runs at any N and M.
        credit: Whether each user is credited with its own earnings. Without, this is SB3's PPO with
            `IndexPolicy`, which is the default if a `policy` or a rollout buffer is given.
    """

    ALLOWED_FORMS = ("scores",)
    N_ENVS = 100
    POLICY = ("policies", "CreditPolicy")  # its module in `credit`, and its class

    def __init__(
        self,
        n_envs: int | None = None,
        *,
        identity: bool = True,
        credit: bool | None = None,
        **hyperparameters: Any,
    ) -> None:
        fixed = hyperparameters.pop("form", "scores"), hyperparameters.pop("tuned", True)
        if fixed != ("scores", True):
            raise ValueError('an index network always has form="scores" and tuned=True')
        stock = hyperparameters.keys() & {"policy", "rollout_buffer_class", "rollout_buffer_kwargs"}
        self.credit = not stock if credit is None else checked_flag("credit", credit)
        self.identity = checked_flag("identity", identity)
        if self.credit and stock:
            raise ValueError(f"{min(stock)} applies only with credit=False")
        if not self.credit and (not self.identity or self.POLICY != IndexPPO.POLICY):
            raise ValueError(
                "attention, memory and identity=False need credit, and their own policy"
            )
        olla: bool = not self.credit
        if hyperparameters.pop("olla", olla) != olla:
            raise ValueError("it chooses levels with credit, and leaves them to OLLA without")
        super().__init__("scores", n_envs, True, olla, **hyperparameters)

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        from aocsi_agents.sb3.index_policy import IndexPolicy

        if not self.credit:
            return _ppo_defaults(n_envs, steps_per_slot, slots) | {
                "policy": IndexPolicy,
                "gae_lambda": 0.3,
                "ent_coef": 0.01,  # without it, some users are never tried again
                "learning_rate": _linear_decay(8e-3),
            }
        n_steps = max(2, min(round(1000 / n_envs), slots // n_envs // 50))  # 50 updates or more
        return {
            "policy": self._policy_class(),
            "n_steps": n_steps,
            "batch_size": n_steps * n_envs // (2 - n_steps * n_envs % 2),
            "n_epochs": 2,
            "gamma": 0.95 if self.problem.buffer is None else 0.98,  # backlogs move slowly
            "gae_lambda": 0.4,
            "vf_coef": 0.25,
            "normalize_advantage": False,
            "temperature": 0.15,
            "last_temperature": 0.003,
            "learning_rate": _linear_decay(1e-2),
            "policy_kwargs": {"optimizer_kwargs": {"fused": True}},
        }

    def _policy_class(self) -> Any:
        module, name = self.POLICY
        return getattr(importlib.import_module(f"aocsi_agents.sb3.credit.{module}"), name)

    def _settings(self, n_envs: int, slots: int) -> dict[str, Any]:
        settings = super()._settings(n_envs, slots)
        if not self.identity:
            settings["policy_kwargs"] = (settings["policy_kwargs"] or {}) | {"identity": False}
        return settings

    def _env_arguments(self, env: AoCSIVecEnv) -> dict[str, Any]:
        return {"env": env, "problem": self.problem} if self.credit else super()._env_arguments(env)

    def _algorithm(self) -> Any:
        from aocsi_agents.sb3.credit.algorithm import CreditPPO

        return CreditPPO if self.credit else super()._algorithm()


class AttentionPPO(IndexPPO):
    """`IndexPPO` with a network in which each user's index depends on the other users."""

    supported_extensions = ("replay", "shared_fading", "queues", "fairness", "redraw")
    POLICY = ("policies", "AttentionPolicy")

    def defaults(self, n_envs: int, steps_per_slot: int, slots: int) -> dict[str, Any]:
        # At a much lower temperature, users that are always served can leave the others untried.
        overrides = {"learning_rate": _linear_decay(3e-3), "last_temperature": 0.03}
        return super().defaults(n_envs, steps_per_slot, slots) | overrides


class MemoryPPO(IndexPPO):
    """`IndexPPO` with a memory of each user's reports in the episode, and no learned identities."""

    supported_extensions = WITH_STATE_REPORTS
    POLICY = ("memory", "MemoryPolicy")

    def __init__(self, n_envs: int | None = None, **hyperparameters: Any) -> None:
        if hyperparameters.pop("identity", False):
            raise ValueError("memory-ppo has no learned identities")
        super().__init__(n_envs, identity=False, **hyperparameters)

    def start(self, problem: Problem, seed: int = 0) -> None:
        if problem.max_age == 1:
            raise CannotRun("with max_age = 1, observations do not show who has reported")
        super().start(problem, seed)
