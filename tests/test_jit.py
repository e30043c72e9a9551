import shutil

from conftest import ROOT, run_python

STEP = """
import aocsi_gym
env = aocsi_gym.AoCSISchedEnv(n_users=200)
print(aocsi_gym.__file__, env.reset(seed=0)[0][:200].tolist())
"""


def test_an_edit_to_a_callee_reaches_cached_callers(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    draws = shutil.copytree(ROOT / "aocsi_gym", tmp_path / "aocsi_gym", ignore=ignored) / "draws.py"
    before = run_python("-c", STEP, cwd=tmp_path)
    assert str(tmp_path) in before and list(tmp_path.rglob("*.nbi"))
    draws.write_text(draws.read_text().replace("counter + 1", "counter + 12"))
    assert run_python("-c", STEP, cwd=tmp_path) != before
