import pytest

from aocsi_bench.analysis.notices import run_notices


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        ("python a.py --seed 0", "python a.py --seed 1", False),
        ("python a.py --seed=5 --lr 0.1", "python a.py --seed=7 --lr 0.1", False),
        ("python a.py seed=0 --out logs/run0", "python a.py seed=1 --out logs/run1", False),
        ("python a.py --seed 0 --lr 0.1", "python a.py --seed 1 --lr 0.2", True),
        ("python a.py --seed 0 --layers 0", "python a.py --seed 1 --layers 1", True),
        ("python a.py --seed 0", "python a.py --seed 1 --anneal", True),
        ("python a.py", "python b.py", True),
    ],
)
def test_recorded_seeds_with_other_arguments_get_a_notice(first, second, differ):
    runs = [
        {"scenario": "trap", "agent": "mine", "seed": seed, "rows": {"train": 1, "eval": 0}}
        | {"hyperparameters": {"command": command}}
        for seed, command in enumerate([first, second])
    ]
    assert [second in notice for notice in run_notices(runs)] == [True] * differ
