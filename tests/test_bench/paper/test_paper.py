import numpy as np
import pytest

from aocsi_bench.paper.claims import _exponent, judge, verdict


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


def test_the_quick_reproduction(cli, tmp_path):
    code, out, _ = cli("paper", "--quick", "--jobs", 1, "--out", "paper")
    assert code == 0
    assert len(list((tmp_path / "paper/figures").glob("*.png"))) == 6
    assert "(10, 4), (50, 20), (100, 40)" in out
    verdicts = out.partition("The paper's claims")[2].splitlines()[2:]
    assert len(verdicts) == 12
    assert all(
        any(v in line for v in (" holds ", " fails ", " within noise ")) for line in verdicts
    )
    assert " fails " in next(line for line in verdicts if "converges to MGF" in line)  # too short
