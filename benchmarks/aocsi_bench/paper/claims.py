"""The paper's claims, each judged by a 95% interval over seeds against a fixed threshold."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.stats import binomtest

from aocsi_agents import Problem
from aocsi_agents.learners.online import OnlineMGF
from aocsi_bench.analysis.stats import interval
from aocsi_bench.ceilings.lagrangian import upper_bound
from aocsi_bench.display.text_table import Table, plus_minus
from aocsi_bench.paper.data import Curves, last_tenth
from aocsi_bench.paper.settings import BUDGETS, PRINTED_WHITTLE, Scale
from aocsi_bench.rollout.episode_log import EpisodeLog
from aocsi_bench.rollout.phase import episodes_of, play_episode
from aocsi_bench.rollout.protocol import Protocol
from aocsi_gym import Scenario, load_scenario
from aocsi_gym.model.user_classes import matrix_powers, user_classes_of

TOLERANCE, CONVERGED, NEAR_HALF = 0.01, 0.98, (40, 60)
HOLDS, NOISE, FAILS = VERDICTS = ("holds", "within noise", "fails")

Claim = list[str]
Figures = dict[str, list[Scenario]]


def verdict(by_seed: np.ndarray, low: float = -np.inf, high: float = np.inf) -> str:
    """Return the verdict on the claim that the mean over seeds lies in `low..high`.

    It holds if the 95% interval lies inside, fails if it lies outside, and is otherwise within
    noise.
    """
    mean, width = interval(by_seed)
    if low <= mean - width and mean + width <= high:
        return HOLDS
    return FAILS if mean + width < low or mean - width > high else NOISE


def judge(
    claim: str, what: str, cases: dict[str, np.ndarray], low: float = -np.inf, high: float = np.inf
) -> Claim:
    """Return the table row of a claim about all `cases`, each of which holds values by seed.

    The worst case decides the verdict, and its figure is shown under the label `what`.
    """
    verdicts = {case: verdict(values, low, high) for case, values in cases.items()}

    def badness(case: str) -> tuple[int, float]:
        """Order cases by verdict, and then by how far the mean lies beyond the threshold."""
        mean = float(cases[case].mean())
        return VERDICTS.index(verdicts[case]), max(low - mean, mean - high)

    worst = max(cases, key=badness)
    mean, width = map(float, interval(cases[worst]))
    figure = f"{what}: {plus_minus(mean, width, 5 if abs(mean) < 0.01 else 3)} ({worst}"
    if len(cases) > 1:
        figure += f", the worst of {len(cases)}; {list(verdicts.values()).count(HOLDS)} hold"
    return [claim, verdicts[worst], figure + ")"]


def claims_table(curves: Curves, figures: Figures, scale: Scale) -> Table:
    """Return a table of the paper's claims, with a verdict and a figure for each."""
    rows = [
        ["claim", "verdict", "figure"],
        *_claims(curves, figures, scale),
        _coverage_claim(scale),
    ]
    caption = (
        f"{scale.episodes} episodes, {scale.seeds} seeds, 95% intervals. A share is of mgf's gain "
        "over random, and final means the last tenth of the episodes."
    )
    return Table("The paper's claims", caption, rows, left=3)


def _claims(curves: Curves, figures: Figures, scale: Scale) -> Iterator[Claim]:
    scenarios = list(
        {scenario.name: scenario for group in figures.values() for scenario in group}.values()
    )
    families = {
        "ON/OFF": [scenario for scenario in scenarios if scenario.n_states == 2],
        "three states": [scenario for scenario in scenarios if scenario.n_states == 3],
    }

    def online_share(scenario: Scenario) -> np.ndarray:
        """Return Online-MGF's share of MGF's gain, with shape `(seeds, episodes)`."""
        return curves.share(scenario, "online-mgf")

    yield judge(
        f"MGF ≈ Whittle (within {TOLERANCE:.0%})",
        "Whittle's share",
        {scenario.name: curves.share(scenario, "whittle").mean(axis=1) for scenario in scenarios},
        1 - TOLERANCE,
        1 + TOLERANCE,
    )
    for family, members in families.items():
        longest = [scenario for scenario in members if scenario.horizon == scale.horizons[-1]]
        finals = {scenario.name: last_tenth(online_share(scenario)) for scenario in longest}
        claim = f"Online-MGF converges to MGF (share ≥ {CONVERGED}), {family}"
        yield judge(claim, "final share", finals, low=CONVERGED)
    steps = [*pairwise(figures["onoff-horizon"]), *pairwise(figures["three-state-horizon"])]
    rises = {
        f"{a.name} to {b.horizon}": (online_share(b) - online_share(a)).mean(axis=1)
        for a, b in steps
    }
    yield judge("It converges sooner for larger H", "rise in mean share", rises, low=0)
    leads = {
        f"{scenario.name}, over {other}": last_tenth(
            online_share(scenario) - curves.share(scenario, other)
        )
        for scenario in scenarios
        for other in ("maf", "random")
    }
    yield judge("It beats MAF and random", "final lead in share", leads, low=0)
    yield _peak_claim(curves, figures["onoff-budget"])
    sticky = figures["onoff-p1"][-1]
    for agent, formula in (("whittle", "exact index"), (PRINTED_WHITTLE, "Theorem 6")):
        lead = last_tenth(curves.of(sticky, "online-mgf") - curves.of(sticky, agent))
        claim = f"It beats Whittle at p1 = 0.8 ({formula})"
        yield judge(claim, "final lead per slot", {sticky.name: lead}, low=0)
    exponents = {scenario.name: _exponent(1 - online_share(scenario)) for scenario in scenarios}
    yield judge("Regret against MGF grows sublinearly", "fitted exponent", exponents, high=1)
    for family, name in (("ON/OFF", "onoff-users"), ("three states", "three-state-users")):
        gaps = {
            scenario.n_users: (upper_bound(scenario) - curves.of(scenario, "mgf").mean(axis=1))
            / scenario.n_users
            for scenario in figures[name]
        }
        falls = {f"N={a} to {b}": gaps[a] - gaps[b] for a, b in pairwise(gaps)}
        claim = f"MGF's per-user gap to the bound shrinks as N grows, {family}"
        shown = ", ".join(f"{gap.mean():.5f}" for gap in gaps.values())
        yield judge(claim, f"gaps {shown}; fall", falls, low=0)


def _peak_claim(curves: Curves, scenarios: list[Scenario]) -> Claim:
    leads = np.array(
        [
            (curves.of(scenario, "online-mgf") - curves.of(scenario, "maf")).mean(axis=1)
            for scenario in scenarios
        ]
    )
    peaks = np.array(BUDGETS, float)[leads.argmax(axis=0)]
    case = f"a lead of {leads.mean(axis=1).max():.2f} per slot over MAF"
    claim = "Its lead peaks near M = 50 of 100 ({} to {})".format(*NEAR_HALF)
    return judge(claim, "best M", {case: peaks}, *NEAR_HALF)


def _exponent(regrets: np.ndarray) -> np.ndarray:
    """Return each seed's log-log slope of cumulative regret by episode, after the first tenth."""
    episodes = np.arange(1, regrets.shape[1] + 1)
    late = episodes >= len(episodes) // 10
    cumulative = regrets.cumsum(axis=1).clip(1e-9)
    return np.polyfit(np.log(episodes[late]), np.log(cumulative[:, late]).T, 1)[0]


def _coverage_claim(scale: Scale) -> Claim:
    """Judge Lemma 1: episode k's confidence sets miss the true rows with probability ≤ μ / k²."""
    protocol, missed, tightest = Protocol(min(scale.episodes, 20), 1), [], 0.0
    for name in ("onoff-small", "three-state"):
        scenario = load_scenario(name, horizon=scale.horizons[1])
        classes = user_classes_of(scenario.users)
        truth = matrix_powers(classes.transition, scenario.max_age)[classes.of_user]
        for seed in range(scale.coverage_seeds):
            agent, worst = OnlineMGF(), 0.0
            agent.start(Problem.of(scenario), seed)
            for env, recorder in episodes_of(EpisodeLog(scenario, seed, protocol, "train")):
                play_episode(agent, env, recorder)
                centres, radius = agent.confidence_sets()
                ratios = np.abs(centres - truth).sum(axis=-1) / radius
                worst = max(worst, ratios[agent.counts.any(axis=-1)].max())
            missed.append(worst > 1)
            tightest = max(tightest, worst)
    allowed = agent.confidence * float(np.sum(1 / np.arange(2, protocol.episodes + 2) ** 2))
    low, high = binomtest(sum(missed), len(missed)).proportion_ci()
    return [
        "The confidence sets cover as Lemma 1 says",
        HOLDS if high <= allowed else FAILS if low > allowed else NOISE,
        f"{sum(missed)} of {len(missed)} runs of {protocol.episodes} episodes ever miss, and "
        f"{allowed:.1%} may; the largest error is {tightest:.2f} of its radius",
    ]
