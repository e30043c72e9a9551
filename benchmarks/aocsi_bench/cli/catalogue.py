"""The `aocsi list` command, which lists the built-in scenarios, agents and suites."""

import inspect

import typer


def list_all() -> None:
    """List the built-in scenarios, agents and suites."""
    from aocsi_agents.registry import AGENTS
    from aocsi_bench.display.text_table import aligned
    from aocsi_bench.sweep.suites import built_in_suites
    from aocsi_gym import load_scenario, scenario_names

    scenarios = [
        [one.name, f"N={one.n_users} M={one.budget}", one.description]
        for one in map(load_scenario, scenario_names())
    ]
    agents = [
        [
            name,
            "knows statistics" * agent.known_statistics,
            str(inspect.getdoc(agent)).split("\n")[0],
        ]
        for name, agent in AGENTS.items()
    ]
    suites = [[name, suite.description] for name, suite in built_in_suites().items()]
    parts = {"Scenarios": scenarios, "Agents": agents, "Suites": suites}
    typer.echo("\n\n".join(f"{title}\n{aligned(rows, left=3)}" for title, rows in parts.items()))
