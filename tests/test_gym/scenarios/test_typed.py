"""Scenario files as people type them."""

import numpy as np
import pytest

from aocsi_gym import Channel, ScenarioError, load_scenario


def load(tmp_path, text):
    (tmp_path / "typed.toml").write_text(f"budget = 1\n[[users]]\n{text}\n")
    return load_scenario(tmp_path / "typed.toml")


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("p = .9", "p = 0.9"),
        ("p = 1.", "p = 1.0"),
        ("p = 90%", "p = 0.9"),
        ("p = 1/3  # a third", "p = 0.333333"),
        ("p = 0,9", "p = 0.9"),
        ("snr_db = [−3, 8]", "snr_db = [-3, 8]"),
        ("rates = [0 1 2.5]", "rates = [0, 1, 2.5]"),
        ("transition = [.9 .1; 1/5 80%]", "transition = [[0.9, 0.1], [0.2, 0.8]]"),
        ("transition = [[0.9 0.1] [0.2 0.8]]", "transition = [[0.9, 0.1], [0.2, 0.8]]"),
        ("transition = [0.9 0.1\n 0.2 0.8]", "a matrix as [[0.9, 0.1], [0.2, 0.8]]"),
    ],
)
def test_the_line_and_what_to_write(tmp_path, typed, advice):
    with pytest.raises(ScenarioError) as caught:
        load(tmp_path, typed)
    assert "line 3" in str(caught.value) and f"Write {advice}" in str(caught.value)


def test_a_quoted_number_gets_the_same_advice(tmp_path):
    with pytest.raises(ScenarioError, match=r"users\[0\]\.p.*Write 0\.9"):
        load(tmp_path, 'p = "90%"\nr = 0.1')


@pytest.mark.parametrize(
    "text",
    [f"p = {'[' * 5000}{']' * 5000}", f"p = {'{a = ' * 3000}1{'}' * 3000}", f"p{'.a' * 10**5} = 1"],
    ids=["lists", "tables", "keys"],
)
def test_absurd_nesting_is_refused(tmp_path, text):
    with pytest.raises(ScenarioError, match="nested far too deeply"):
        load(tmp_path, text)


@pytest.mark.parametrize("leave", [0.3, 0.001, 1e-8])
def test_a_transposed_matrix_gets_the_hint(leave):
    right = np.array([[1 - leave, leave], [2 * leave, 1 - 2 * leave]])
    assert Channel(right, [0, 1]).mean_rate == pytest.approx(1 / 3)
    with pytest.raises(ScenarioError, match="transpose it"):
        Channel(right.T, [0, 1])


def test_rounded_rows_are_not_taken_for_columns():
    rng = np.random.default_rng(0)
    for _ in range(300):
        rows = rng.dirichlet([2, 2, 2], 3)
        for spelt in (rows.round(3), rows.astype(np.float32)):
            assert Channel(spelt, [0, 1, 2]).transition == pytest.approx(spelt, abs=0.005)


def test_a_key_below_its_place_is_sent_to_the_top(tmp_path):
    with pytest.raises(ScenarioError, match="horizon belongs at the top"):
        load(tmp_path, "p = 0.9\nr = 0.1\nhorizon = 50")
