import os
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import suppress

import numba
import pytest

from aocsi_gym.primitives.draws import draw
from aocsi_gym.primitives.jit import LINKED_RELEASES
from conftest import ROOT, run_python

STEP = """
import aocsi_gym
env = aocsi_gym.AoCSISchedEnv(n_users=200)
print(aocsi_gym.__file__, env.reset(seed=0)[0].tolist(), env.reset()[1]["aocsi"].tolist())
"""


def test_an_edit_to_a_callee_or_to_a_constant_reaches_cached_callers(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "aocsi_gym", tmp_path / "aocsi_gym", ignore=ignored)
    before = run_python("-c", STEP, cwd=tmp_path)
    assert str(tmp_path) in before and list(tmp_path.rglob("*.nbi"))
    state, draws = package / "model/state.py", package / "primitives/draws.py"
    renumbered = state.read_text().replace("ROW, TRUE, CSI, AGE,", "ROW, TRUE, AGE, CSI,")
    assert renumbered != state.read_text() and state.write_text(renumbered)
    assert run_python("-c", STEP, cwd=tmp_path) == before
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


def test_the_pinned_numba_links_callees_unfinished():
    pins = dict(line.split("==") for line in (ROOT / "constraints.txt").open() if "==" in line)
    assert tuple(map(int, pins["numba"].split(".")[:2])) in LINKED_RELEASES


def cold(folder):
    return os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DISABLE_JIT": "0"}


def cached(folder):
    """How many versions of each kernel the cache holds."""
    return Counter(path.name.rpartition("_")[0] for path in folder.rglob("*.nbc"))


COMPILED = """
from numba.core import event
class Names(event.Listener):
    def on_start(self, started):
        function = started.data["dispatcher"].py_func
        if function.__module__.startswith("aocsi"):
            print(function.__name__, flush=True)
    def on_end(self, _):
        pass
event.register("numba:compile", Names())
"""
SLOT_KEY = "from aocsi_gym.primitives.draws import *; print(slot_key(1, 2, 3))\n"
KEY = str(draw(draw(1, 2), 3))


@pytest.mark.skipif(numba.version_info.short not in LINKED_RELEASES, reason="a newer numba")
def test_a_callee_is_compiled_once_for_all_constants_and_only_into_its_callers(tmp_path):
    script = COMPILED + SLOT_KEY + "statistics_draws(1, 2)"
    printed = run_python("-c", script, env=cold(tmp_path)).split()
    assert KEY in printed and printed.count("draw") == 1
    assert cached(tmp_path) == {"draws.slot_key": 1, "draws.statistics_draws": 1}


def test_an_unknown_numba_compiles_in_its_own_way(tmp_path):
    newer = "import numba; numba.version_info = numba.version_info._replace(short=(9, 0))\n"
    assert run_python("-c", newer + SLOT_KEY, env=cold(tmp_path)).split() == [KEY]
    assert cached(tmp_path) == {"draws.slot_key": 1, "draws.draw": 1}


def test_dropping_is_compiled_when_a_request_is_first_dropped(tmp_path):
    script = """
import aocsi_gym
env = aocsi_gym.AoCSISchedEnv(n_users=10, budget=2)
env.reset(seed=0)
for asked in (2, 7, 1):
    print("served", (env.step([1] * asked + [0] * (10 - asked))[0][10:] == 1).sum(), sep="=")
"""
    printed = run_python("-c", COMPILED + script, env=cold(tmp_path)).split()
    order = [word for word in printed if word == "top_m" or word.startswith("served")]
    assert order == ["served=2", "top_m", "served=2", "served=1"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(tmp_path, suffix):
    def compiles():
        printed = run_python("-c", COMPILED + SLOT_KEY, env=cold(tmp_path)).split()
        assert printed[-1] == KEY
        return "slot_key" in printed

    compiles()
    (file,) = tmp_path.rglob(f"*slot_key*.{suffix}")
    content = bytearray(file.read_bytes())
    content[len(content) // 4 : len(content) // 4 + 64] = bytes(64)
    file.write_bytes(content)
    assert [compiles(), compiles()] == [True, False]


def test_a_cache_on_a_full_disk_is_done_without(tmp_path):
    full = "import os\ndef full(*_): raise OSError(28, 'No space')\nos.replace = full\n"
    assert run_python("-c", full + SLOT_KEY, env=cold(tmp_path)).split() == [KEY]
    assert not cached(tmp_path)


def on_a_terminal(script, folder):
    """What a script shows on standard error."""
    ours, theirs = pytest.importorskip("pty").openpty()
    env, shown = cold(folder) | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen([sys.executable, "-c", script], env=env, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux's end of file
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


def test_a_terminal_is_told_once_and_only_of_real_compiling(tmp_path):
    script = SLOT_KEY + "draw_bits(1, 2, 3)"
    assert [on_a_terminal(script, tmp_path).count("Compiling") for _ in range(2)] == [1, 0]


def test_a_pipe_is_told_nothing(tmp_path):
    done = subprocess.run([sys.executable, "-c", SLOT_KEY], env=cold(tmp_path), capture_output=True)
    assert (done.stdout.split(), done.stderr) == ([KEY.encode()], b"")


UNDER_A_BAR = """
from aocsi_bench.sweep.executors import executor
from aocsi_bench.sweep.progress import progress_of
def task(name):
    from aocsi_gym.primitives import draws
    return lambda: getattr(draws, name)(1, 2, 3)
with progress_of("runs", 2, True) as done, executor({jobs}, None) as run:
    for _ in run([task("slot_key"), task("draw_bits")], ["pool"] * 2):
        done("one")
"""


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_notice_comes_once_for_all_workers_and_takes_the_bars_line(tmp_path, jobs):
    shown = on_a_terminal(UNDER_A_BAR.format(jobs=jobs), tmp_path)
    erase_line = "\x1b[2K"
    assert shown.count("Compiling") == shown.count(erase_line + "Compiling") == 1
