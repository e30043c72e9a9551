"""Tune an agent with Optuna on some seeds, and report the result on others."""

import argparse
from collections.abc import Callable
from itertools import count

import numpy as np
import optuna

from aocsi_agents import TableAgent
from aocsi_bench import Results, evaluate

TUNING_SEEDS, REPORTING_SEEDS = range(100, 103), range(5)


class Optimist(TableAgent):
    """Serves by the mean rate found after each state and age, plus a bonus for few tries.

    Args:
        bonus: The bonus of what has not been tried.
        decay: The power of the number of tries by which the bonus falls.
        report: Given the mean rate of all services so far, after each training episode.
    """

    learns = True

    def __init__(
        self, bonus: float = 1.0, decay: float = 0.5, report: Callable[[float], None] | None = None
    ) -> None:
        self.bonus, self.decay, self.report = bonus, decay, report

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates earned and the number of tries, by [user, last state, age - 1]."""
        counts = self.transition_counts()
        return np.einsum("usaf,uf->usa", counts, self.problem.rate_table), counts.sum(axis=-1)

    def index_table(self) -> np.ndarray:
        earned, tries = self.totals()
        return earned / (tries + 1) + self.bonus / (tries + 1) ** self.decay

    def end_episode(self) -> None:
        super().end_episode()
        if self.training and self.report:
            earned, tries = self.totals()
            self.report(earned.sum() / tries.sum())


def search(scenario: str, episodes: int, trials: int) -> tuple[optuna.Study, Results]:
    """Return a study of the learning score, and its best agent's results on unseen seeds."""

    def objective(trial: optuna.Trial) -> float:
        steps = count()  # runs on through the seeds, which every trial plays in the same order

        def report(rate: float) -> None:  # a closure, so each run's copy of the agent shares it
            trial.report(rate, next(steps))
            if trial.should_prune():
                raise optuna.TrialPruned

        bonus = trial.suggest_float("bonus", 0.1, 10, log=True)
        agent = Optimist(bonus, trial.suggest_float("decay", 0.25, 1), report)
        # In a process of its own, the run would report to a copy of the study.
        results = evaluate(agent, scenario, episodes, TUNING_SEEDS, in_process=True)
        return float(results.per_seed["train_score"].mean())

    study = optuna.create_study(
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=0),
        pruner=optuna.pruners.MedianPruner(n_warmup_steps=episodes // 2),
    )
    study.optimize(objective, trials)
    agents = {"tuned": Optimist(**study.best_params), "default": Optimist()}
    return study, evaluate(agents, scenario, episodes, REPORTING_SEEDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="trap")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--trials", type=int, default=30)
    options = parser.parse_args()
    study, results = search(options.scenario, options.episodes, options.trials)
    pruned = study.get_trials(states=[optuna.trial.TrialState.PRUNED])
    print(f"Best: {study.best_params}. Pruned: {len(pruned)} of {options.trials} trials.")
    print(results)
