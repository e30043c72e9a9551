"""The recipes for JAX and Optuna, on small budgets."""

from importlib import import_module
from itertools import permutations

import numpy as np
import pytest

from aocsi_bench import evaluate
from conftest import ROOT

pytestmark = pytest.mark.new_processes


@pytest.fixture
def recipe(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)

    def load(name, *libraries):
        for library in libraries:
            pytest.importorskip(library, reason=f"needs {library}: pip install {library}")
        return import_module(f"examples.{name}")

    return load


def test_jax_ppo_learns_in_exactly_its_budget(recipe, tmp_path):
    ppo = recipe("jax_ppo", "jax", "optax").jax_ppo
    results = evaluate(ppo, "bursty", 10, [100], eval_episodes=2, effort=0, out=tmp_path)
    run = results.per_seed.iloc[0]
    assert run["slots_used"] == 10_000 and not run["unranked"]
    assert run["score"] > 0.5 and run["train_score"] > 0.2
    assert run["dropped"] == 0
    assert list(tmp_path.glob("models/bursty/jax_ppo/*"))


def test_jax_ppo_gives_its_draws_their_probabilities(recipe):
    ppo = recipe("jax_ppo", "jax", "optax")
    shares, pairs = np.array([0.1, 0.2, 0.3, 0.4]), np.array(list(permutations(range(4), 2)))
    first, second = shares[pairs.T]
    found = np.exp(ppo.log_prob(np.log(shares), pairs))
    assert found == pytest.approx(first * second / (1 - first), rel=1e-5)


def test_optuna_prunes_and_reports_on_unseen_seeds(recipe, monkeypatch):
    tuning = recipe("optuna_search", "optuna")
    played = []

    def watched(*arguments, **options):
        results = evaluate(*arguments, **options, effort=0)
        played.append(set(results.per_seed["seed"]))
        return results

    monkeypatch.setattr(tuning, "evaluate", watched)
    study, results = tuning.search("trap", episodes=20, trials=7)
    assert set().union(*played[:-1]).isdisjoint(results.per_seed["seed"])
    reports = {"COMPLETE": [], "PRUNED": []}
    for trial in study.trials:
        reports[trial.state.name].append(len(trial.intermediate_values))
    assert set(reports["COMPLETE"]) == {20 * len(tuning.TUNING_SEEDS)}
    assert min(reports["PRUNED"]) < 20 * len(tuning.TUNING_SEEDS)
    assert results.per_seed.groupby("agent")["train_score"].mean().nunique() == 2
