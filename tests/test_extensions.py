"""What does not declare an extension refuses it, and the docs show what is declared."""

import runpy
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest

from aocsi_agents import CannotRun, Problem, agent_names, make_agent
from aocsi_agents.base import check_support
from aocsi_agents.planning.planner import Planner
from aocsi_agents.planning.relaxation import PLANNERS
from aocsi_bench import TooLarge, ceiling, evaluate
from aocsi_gym import Channel, Scenario, ScenarioError, SharedChain, load_scenario
from aocsi_gym.extensions import EXTENSIONS, KEYS, can_combine
from aocsi_gym.extensions.base import Extension
from aocsi_gym.scenarios import reader
from conftest import ROOT

USERS = [Channel.on_off(0.9, 0.1)] * 2
ARGUMENTS = {
    "replay": {"recordings": [[0, 1, 1]] * 2},
    "shared_fading": {"users": [SharedChain([[0.9, 0.1], [0.1, 0.9]], [0, 1], [[0, 1], [1, 0]])]},
    "queues": {"arrivals": 0.3, "buffer": 2},
    "fairness": {"objective": "fair"},
    "rate_choice": {"rate_choice": True},
    "feedback_delay": {"feedback_delay": 2},
}


@dataclass(frozen=True)
class Undeclared(Extension):
    NAME, TITLE = "undeclared", "a new extension"


def test_the_page_is_what_the_declarations_give():
    script = runpy.run_path(str(ROOT / "benchmarks/write_extensions_page.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"]()


def test_a_scenario_takes_exactly_the_declared_pairs():
    released = [extension for extension in EXTENSIONS if extension.NAME in ARGUMENTS]
    for one, other in combinations(released, 2):
        arguments = {"users": USERS, "budget": 1} | ARGUMENTS[one.NAME] | ARGUMENTS[other.NAME]
        if can_combine(one, other):
            assert list(map(type, Scenario(**arguments).extensions)) == [one, other]
        else:
            with pytest.raises(ScenarioError, match="cannot be combined with"):
                Scenario(**arguments)


@pytest.mark.parametrize("budget", [1, 2])
@pytest.mark.parametrize("kind", [None, "optimum", "pairs", "bound"])
def test_every_ceiling_refuses_an_extension_that_it_does_not_declare(kind, budget):
    scenario = Scenario(USERS, budget, 10)
    scenario.extensions = (Undeclared(),)
    with pytest.raises(TooLarge, match="a new extension"):
        ceiling(scenario, kind)


@pytest.mark.parametrize("name", agent_names())
def test_every_built_in_agent_refuses_an_extension_that_it_does_not_declare(name):
    with pytest.raises(CannotRun, match="does not support a new extension"):
        check_support(make_agent(name), [Undeclared()])


def test_the_harness_skips_an_agent_on_what_it_does_not_declare():
    agent = make_agent("maf")
    agent.supported_extensions = ("queues",)
    results = evaluate(agent, ["beams", "latency"], 1, 1, horizon=5, effort=0)
    assert results.skipped == {("beams", "maf"): "it does not support shared fading"}
    assert results.per_seed["scenario"].tolist() == ["latency"]


def test_mgf_idles_where_a_planner_says_that_a_service_can_lose(monkeypatch):
    class CostPlanner(Planner):
        SERVICE_CAN_LOSE = True

        def extend_arms(self, arms, users):
            return arms._replace(bonus=np.full((len(users), arms.rows.shape[2]), -2.0))

    monkeypatch.setitem(PLANNERS, Undeclared.NAME, CostPlanner)
    problem = Problem.of(Scenario(USERS, 1, 10), True)
    vars(problem)["extensions"] = (Undeclared(),)
    agent = make_agent("mgf")
    agent.supported_extensions = (Undeclared.NAME,)
    agent.start(problem)
    obs = np.ones(4, np.int32)  # both are ON, but a service costs 2
    assert not np.any(agent.act(obs, {"aocsi": obs[2:]}))


def test_a_file_leaves_a_per_user_key_that_it_lacks_at_its_default(monkeypatch):
    given = []

    def recording(users, **keys):
        given.extend(keys)
        return Scenario(users, **keys)

    monkeypatch.setattr(reader, "Scenario", recording)
    reader.build_scenario({"budget": 1, "users": [{"p": 0.9, "r": 0.1}]}, "plain")
    assert "budget" in given and not KEYS.keys() & given


def test_a_per_user_key_at_the_top_of_a_file_is_told_where_it_belongs(tmp_path):
    path = tmp_path / "misplaced.toml"
    path.write_text("budget = 1\narrivals = 0.2\n[[users]]\np = 0.9\nr = 0.1\n")
    with pytest.raises(ScenarioError, match=r"arrivals belongs in a \[\[users\]\] table"):
        load_scenario(path)


def test_a_ragged_per_user_value_is_a_scenario_error():
    with pytest.raises(ScenarioError, match="arrivals"):
        Scenario(USERS, 1, arrivals=[0.1, [0.2]], buffer=2)
