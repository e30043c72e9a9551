import os
import shutil

from aocsi_gym.primitives.draws import draw
from conftest import ROOT, run_python

STEP = """
import aocsi_gym
env = aocsi_gym.AoCSISchedEnv(n_users=200)
print(aocsi_gym.__file__, env.reset(seed=0)[0][:200].tolist())
"""


def test_an_edit_to_a_callee_reaches_cached_callers(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "aocsi_gym", tmp_path / "aocsi_gym", ignore=ignored)
    draws = package / "primitives/draws.py"
    before = run_python("-c", STEP, cwd=tmp_path)
    assert str(tmp_path) in before and list(tmp_path.rglob("*.nbi"))
    draws.write_text(draws.read_text().replace("counter + 1", "counter + 12"))
    assert run_python("-c", STEP, cwd=tmp_path) != before


EVERY_KERNEL = """
import json
from aocsi_bench import evaluate, optimum
from aocsi_gym import Channel, Scenario, load_scenario
from released import observed

four = Channel.rayleigh(5, 20, 0.001, 4)
scenarios = [Scenario([four, Channel.on_off(0.6, 0.3)] * 10, 7, name="four")]
scenarios += [load_scenario("three-state"), observed.SCENARIOS["replayed"]]
agents = ["random", "maf", "myopic", "mgf", "online-mgf", "online-whittle"]
rows = evaluate(agents, scenarios, 2, 1, eval_episodes=1, horizon=6, max_age=3).episodes
learned = evaluate("pooled-mgf", "trap-small", 2, 1, horizon=9, max_age=3).episodes
assert learned["throughput"].between(0, 1).all()
paths = [observed.trajectory(observed.environment(id_, "plain")) for id_ in observed.IDS]
print(json.dumps([paths, rows[["throughput", "mean_age", "best"]].round(7).to_numpy().tolist()]))
"""
WITHOUT_NRT = """
from numba.core.cpu import CPUTargetOptions
delattr(next(base for base in CPUTargetOptions.__mro__ if "_nrt" in vars(base)), "_nrt")
from aocsi_gym.primitives.draws import draw
print("_nrt" in draw.targetoptions, draw(1, 2))
"""


def test_kernels_give_the_same_results_uncompiled():
    compiled, plain = (
        run_python(
            *["-W", "error::RuntimeWarning", "-c", EVERY_KERNEL],
            cwd=ROOT / "tests",
            env=os.environ | {"NUMBA_DISABLE_JIT": flag},
        )
        for flag in "01"
    )
    assert plain == compiled


def test_numbas_private_option_may_go(tmp_path):
    printed = run_python("-c", WITHOUT_NRT, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert printed.split() == ["False", str(draw(1, 2))]
