import numpy as np

from aocsi_gym.primitives.selection import top_m


def test_top_m_agrees_with_a_stable_sort():
    rng = np.random.default_rng(0)
    for _ in range(1500):
        n = int(rng.choice([1, 5, 16, 17, 60, 500]))
        keys, budget = (
            rng.integers(-(span := rng.choice([1, 4, 2**57])), span, n),
            rng.integers(1, n + 1),
        )
        chosen = np.empty(n, np.int32)
        top_m(
            keys, int(budget), chosen, np.empty(n, np.int64), int(rng.choice([0, keys[0], 2**58]))
        )
        assert chosen[:budget].tolist() == sorted(np.argsort(-keys, kind="stable")[:budget])
