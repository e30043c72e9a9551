"""The settings of the paper's six result figures."""

from dataclasses import dataclass

from aocsi_gym import Channel, Scenario, load_scenario

AGENTS = ["random", "maf", "whittle", "mgf", "online-mgf"]
PRINTED_WHITTLE = 'whittle(formula="paper")'
SIZES = ((10, 4), (50, 20), (100, 40))  # the text does not give N and M for its figures over N
FIRST_CLASS_P = (0.1, 0.5, 0.8)
BUDGETS = tuple(range(10, 100, 10))


@dataclass(frozen=True)
class Scale:
    """The size of the experiments. `horizons` stand for the paper's 100, 1000 and 10000."""

    horizons: tuple[int, int, int]
    episodes: int
    seeds: int
    coverage_seeds: int


FULL = Scale((100, 1000, 10_000), episodes=100, seeds=5, coverage_seeds=200)
QUICK = Scale((30, 100, 300), episodes=10, seeds=2, coverage_seeds=10)


def figures(scale: Scale) -> dict[str, list[Scenario]]:
    """Return each figure's scenarios. One that two figures share has one name, and runs once."""
    longest = scale.horizons[-1]

    def sized(base: str | Scenario, n_users: int, budget: int, horizon: int = longest) -> Scenario:
        """Return the scenario resized, with its sizes in its name."""
        scenario = load_scenario(base, n_users=n_users, budget=budget, horizon=horizon)
        return scenario.renamed(f"{scenario.name} N={n_users} M={budget} H={horizon}")

    def with_first_class(p: float) -> Scenario:
        """Return `onoff` with its first user class staying ON with probability `p`."""
        first, *_, second = load_scenario("onoff").users
        users = [Channel.on_off(p, first.transition[0, 1]), second]
        return sized(Scenario(users, 1, name=f"onoff p1={p}"), *SIZES[0])

    return {
        "onoff-horizon": [sized("onoff", 4, 1, horizon) for horizon in scale.horizons],
        "onoff-users": [sized("onoff", *size) for size in SIZES],
        "onoff-p1": [with_first_class(p) for p in FIRST_CLASS_P],
        "onoff-budget": [sized("onoff", 100, budget) for budget in BUDGETS],
        "three-state-horizon": [sized("three-state", 10, 4, h) for h in scale.horizons[1:]],
        "three-state-users": [sized("three-state", *size) for size in SIZES],
    }
