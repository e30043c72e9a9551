import re
from functools import cache, partial

import numpy as np
import pytest

from aocsi_bench import evaluate, upper_bound
from aocsi_bench.paper import claims, reproduce
from aocsi_bench.paper.claims import _exponent, claims_table, judge, verdict
from aocsi_bench.paper.data import Curves
from aocsi_bench.paper.departures import _PrintedPriceUpdate
from aocsi_bench.paper.settings import PRINTED_WHITTLE, Scale, figures

HOLDS, NOISE, FAILS = "holds", "within noise", "fails"
CLAIMS = {
    "alike": "MGF ≈ Whittle (within 1%)",
    "converges, ON/OFF": "Online-MGF converges to MGF (share ≥ 0.98), ON/OFF",
    "converges, three": "Online-MGF converges to MGF (share ≥ 0.98), three states",
    "sooner": "It converges sooner for larger H",
    "beats": "It beats MAF and random",
    "peak": "Its lead peaks near M = 50 of 100 (40 to 60)",
    "exact": "It beats Whittle at p1 = 0.8 (exact index)",
    "printed": "It beats Whittle at p1 = 0.8 (Theorem 6)",
    "sublinear": "Regret against MGF grows sublinearly",
    "gap, ON/OFF": "MGF's per-user gap to the bound shrinks as N grows, ON/OFF",
    "gap, three": "MGF's per-user gap to the bound shrinks as N grows, three states",
    "coverage": "The confidence sets cover as Lemma 1 says",
}
ALL_HOLD = dict.fromkeys(CLAIMS.values(), HOLDS)

# Only Lemma 1's claim plays episodes, here 10 runs of 2. The others read the made-up curves.
SCALE = Scale((5, 10, 20), episodes=2, seeds=5, coverage_seeds=5)
EPISODE = np.arange(1.0, 101)
LATE = EPISODE > 90
SPREAD = np.arange(-2.0, 3)[:, None]  # over the seeds: 0 ± 1.96
LEARNER = 0.45 / EPISODE  # its share is 0.977 over all episodes, and 0.9953 in the last tenth
STICKY = "onoff p1=0.8 N=10 M=4 H=20"


@cache
def settings_and_bounds():
    settings = figures(SCALE)
    return settings, {one.name: upper_bound(one) for group in settings.values() for one in group}


class MadeUpCurves(Curves):
    """Curves on which every claim holds, but for `changes` to `{(scenario, agent): shortfall}`.

    `mgf` falls short of the bound, per user. The others fall short of `mgf`, in shares.
    """

    GAIN = 4  # of mgf over random

    def __init__(self, changes):
        self.changes = changes

    def shortfall(self, scenario, agent):
        usual = {
            "mgf": 0.1 / scenario.n_users**0.5,
            "whittle": 0.008,
            PRINTED_WHITTLE: 0.2,
            "online-mgf": LEARNER * 20 / scenario.horizon,
            "maf": 0.9 if scenario.budget == 50 else 0.5,
            "random": 1,
        }
        return np.broadcast_to(self.changes.get((scenario.name, agent), usual[agent]), (5, 100))

    def of(self, scenario, agent, column="expected_throughput"):
        bound = settings_and_bounds()[1][scenario.name]
        mgf = bound - scenario.n_users * self.shortfall(scenario, "mgf")
        if column == "random":
            return mgf - self.GAIN
        return mgf if agent == "mgf" else mgf - self.GAIN * self.shortfall(scenario, agent)


@pytest.fixture
def verdicts(monkeypatch):
    """Each claim's verdict. With μ = 0.9, 32.5% of runs may miss, and 0 of 10 is clearly less."""
    learner = claims.OnlineMGF

    def judged(changes, confidence=0.9, **options):
        monkeypatch.setattr(claims, "OnlineMGF", partial(learner, confidence=confidence, **options))
        rows = claims_table(MadeUpCurves(changes), settings_and_bounds()[0], SCALE).rows[1:]
        assert len(rows) == len(CLAIMS)
        return {claim: outcome for claim, outcome, _ in rows}

    return judged


def test_verdicts_follow_the_interval():
    assert verdict(np.array([1.0, 1.1, 0.9]), low=0) == "holds"
    assert verdict(np.array([1.0, -1.1, 0.9]), low=0) == "within noise"
    assert verdict(np.array([1.0, 1.1, 0.9]), high=0) == "fails"
    cases = {"good": np.array([3.0, 3.1]), "bad": np.array([-3.0, -3.1])}
    _, outcome, figure = judge("claim", "lead", cases, low=0)
    assert outcome == "fails" and "bad" in figure and "1 hold" in figure


def test_the_fitted_exponent():
    regrets = [np.diff(np.arange(101.0) ** power) for power in (0.5, 1)]
    assert _exponent(np.array(regrets)) == pytest.approx([0.5, 1])


def test_every_claim_can_hold(verdicts):
    assert verdicts({}) == ALL_HOLD


CHANGES = [
    ("alike", FAILS, "three-state N=50 M=20 H=20", "whittle", 0.012),
    ("alike", FAILS, "onoff N=4 M=1 H=5", "whittle", -0.012),
    ("alike", NOISE, "onoff N=100 M=70 H=20", "whittle", 0.008 + 0.002 * SPREAD),
    (
        "converges, ON/OFF",
        FAILS,
        "onoff N=100 M=90 H=20",
        "online-mgf",
        np.where(LATE, 0.022, LEARNER),
    ),
    (
        "converges, ON/OFF",
        NOISE,
        "onoff N=100 M=90 H=20",
        "online-mgf",
        np.where(LATE, 0.018 + 0.002 * SPREAD, LEARNER),
    ),
    ("converges, ON/OFF", HOLDS, "onoff N=4 M=1 H=5", "online-mgf", 10 * LEARNER),  # a short H
    (
        "converges, three",
        FAILS,
        "three-state N=50 M=20 H=20",
        "online-mgf",
        np.where(LATE, 0.022, LEARNER),
    ),
    (
        "converges, three",
        NOISE,
        "three-state N=50 M=20 H=20",
        "online-mgf",
        np.where(LATE, 0.022 + 0.002 * SPREAD, LEARNER),
    ),
    ("sooner", FAILS, "onoff N=4 M=1 H=5", "online-mgf", 1.5 * LEARNER),
    ("sooner", FAILS, "three-state N=10 M=4 H=10", "online-mgf", 0.5 * LEARNER),
    ("sooner", NOISE, "onoff N=4 M=1 H=10", "online-mgf", (1.1 + 0.1 * SPREAD) * LEARNER),
    ("beats", FAILS, "onoff N=4 M=1 H=10", "maf", np.where(LATE, 0, 0.5)),
    ("beats", FAILS, "three-state N=100 M=40 H=20", "random", np.where(LATE, 0, 1)),
    ("beats", NOISE, "onoff N=50 M=20 H=20", "maf", 0.01 + 0.01 * SPREAD),
    ("peak", FAILS, "onoff N=100 M=30 H=20", "maf", 1),
    ("peak", FAILS, "onoff N=100 M=70 H=20", "maf", 1),
    ("peak", NOISE, "onoff N=100 M=70 H=20", "maf", np.where(SPREAD > 0, 1, 0.5)),  # 2 seeds of 5
    ("peak", HOLDS, "onoff N=100 M=40 H=20", "maf", 1),
    ("peak", HOLDS, "onoff N=100 M=60 H=20", "maf", 1),
    ("exact", FAILS, STICKY, "whittle", 0.004),
    ("exact", NOISE, STICKY, "whittle", 0.005 + 0.001 * SPREAD),
    ("printed", FAILS, STICKY, PRINTED_WHITTLE, 0.004),
    ("printed", NOISE, STICKY, PRINTED_WHITTLE, 0.005 + 0.001 * SPREAD),
    ("sublinear", FAILS, "onoff N=100 M=10 H=20", "online-mgf", 0.001 * EPISODE**0.1),
    ("sublinear", NOISE, "onoff N=100 M=10 H=20", "online-mgf", 0.001 * EPISODE ** (0.1 * SPREAD)),
    ("sublinear", HOLDS, "onoff N=100 M=10 H=20", "online-mgf", 0.001 * EPISODE**-0.1),
    # The usual gaps are 0.0316, 0.0141 and 0.01, for N = 10, 50 and 100.
    ("gap, ON/OFF", FAILS, "onoff N=100 M=40 H=20", "mgf", 0.015),
    ("gap, ON/OFF", NOISE, "onoff N=100 M=40 H=20", "mgf", 0.014 + 0.001 * SPREAD),
    ("gap, three", FAILS, "three-state N=50 M=20 H=20", "mgf", 0.033),
    ("gap, three", NOISE, "three-state N=50 M=20 H=20", "mgf", 0.031 + 0.001 * SPREAD),
]


@pytest.mark.parametrize(
    ("claim", "expected", "scenario", "agent", "shortfall"),
    CHANGES,
    ids=["-".join(change[:4]) for change in CHANGES],
)
def test_one_curve_decides_its_claim_and_no_other(
    verdicts, claim, expected, scenario, agent, shortfall
):
    assert scenario in settings_and_bounds()[1]
    assert verdicts({(scenario, agent): shortfall}) == ALL_HOLD | {CLAIMS[claim]: expected}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"radius_scale": 1e-3}, FAILS),  # every run misses
        ({"confidence": 0.05}, NOISE),  # 0 of 10 does not show that at most 1.8% miss
    ],
)
def test_coverage_needs_wide_sets_and_enough_runs(verdicts, options, expected):
    assert verdicts({}, **options) == ALL_HOLD | {CLAIMS["coverage"]: expected}


def test_the_printed_price_update_subtracts_one_slots_budget():
    agents = {"printed": _PrintedPriceUpdate(), "built": "online-mgf"}
    rows = evaluate(agents, "onoff-small", 2, 1, horizon=50).episodes.query("phase == 'train'")
    first_update = rows[rows["price"] > 0].groupby("agent")["price"].first()
    # At the first price of 0, all four users are wanted in all 50 slots. M is 1, and η is 1 / 4.
    assert first_update["built"] == pytest.approx((4 * 50 - 50) / 50 / 4)
    assert first_update["printed"] == pytest.approx((4 * 50 - 1) / 50 / 4)


def test_the_quick_reproduction(cli, tmp_path, monkeypatch):
    """The time goes on the number of runs and on the figures' layout, so both are cut."""

    def two_scenarios_a_figure(scale):
        return {
            name: group[:2] if name.endswith(("users", "budget")) else group[-2:]
            for name, group in figures(scale).items()
        }

    def save_without_layout(figure, *place, save=reproduce.save_figure):
        figure.set_layout_engine("none")
        return save(figure, *place)

    monkeypatch.setattr(reproduce, "figures", two_scenarios_a_figure)
    monkeypatch.setattr(reproduce, "save_figure", save_without_layout)
    code, out, err = cli("paper", "--quick", "--jobs", 1, "--out", "paper")
    assert code == 0, err
    assert len(list((tmp_path / "paper/figures").glob("*.png"))) == 6
    assert "(10, 4), (50, 20), (100, 40)" in out
    assert re.search(r"Belief after ON .* 0\.956 +0\.600\n", out)
    lines = out.partition("The paper's claims")[2].splitlines()[2:]
    found = dict(re.split(r" {2,}", line.strip())[:2] for line in lines)
    assert list(found) == list(CLAIMS.values())
    # Ten short episodes leave the learner far behind: at N = 100 it is no better than random.
    assert found[CLAIMS["converges, ON/OFF"]] == FAILS
    # Two seeds give intervals so wide that the draws decide whether these are within noise.
    for claim in ("converges, three", "beats", "exact"):
        assert found[CLAIMS[claim]] in (FAILS, NOISE), claim
    assert found[CLAIMS["alike"]] in (HOLDS, NOISE)
    # No run misses, but 20 are too few to show Lemma 1.
    assert found[CLAIMS["coverage"]] == NOISE and "0 of 20 runs" in lines[-1]
    written = (tmp_path / "paper/claims.md").read_text("utf-8")
    assert re.findall(rf"\| ({HOLDS}|{NOISE}|{FAILS}) \|", written) == list(found.values())
