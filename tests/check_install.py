"""Runs the main job from a wheel, an sdist and a git URL, each in a clean environment.

It needs the package index and takes minutes, so it is `make check-install`, not a pytest test.
The git URL installs the last commit.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
JOB = ["bench", "--scenario", "trap-small", "--episodes", "3", "--seeds", "2", "--horizon", "100"]
JOB += ["--agent", "whittle", "--agent", "online-mgf", "--agent", "agents/mine.py:first"]
PROBE = """
import importlib.util, pathlib, gymnasium, numpy, aocsi_gym, aocsi_agents, aocsi_bench, agents
from gymnasium.utils.env_checker import check_env
assert agents.MINE and importlib.util.find_spec("torch") is None
for package in (aocsi_gym, aocsi_agents, aocsi_bench):
    assert "site-packages" in package.__file__
    assert pathlib.Path(package.__file__).with_name("py.typed").exists()
check_env(gymnasium.make("AoCSISched-v0").unwrapped)
gymnasium.make("AoCSISched-Sequential-v0", render_mode="ansi").reset()
envs = gymnasium.make_vec("AoCSISched-v0", 3)
envs.reset()
envs.step(envs.action_space.sample())
print("gymnasium", gymnasium.__version__, "numpy", numpy.__version__)
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def oldest(*names):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = dict(re.match(r"([\w-]+)>=([\d.]+)", need).groups() for need in needs)
    return [f"{name}=={floors[name]}" for name in names]


def without_caches(venv):
    """Puts files where numba wants folders, which stops even root from caching."""
    for package in venv.glob("lib/*/site-packages/aocsi_*"):
        if package.suffix != ".dist-info":
            for init in list(package.rglob("__init__.py")):
                init.with_name("__pycache__").touch()
            run("chmod", "-R", "a-w", package)
    return dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)


def check(folder, title, requirements, read_only=False):
    venv, project = folder / title / "venv", folder / title / "project"
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "install", "--no-compile", *requirements)
    (project / "agents").mkdir(parents=True)
    (project / "agents/__init__.py").write_text("MINE = True\n")
    (project / "agents/mine.py").write_text("def first(obs):\n    return [1, 0, 0, 0]\n")
    inside = {"cwd": project, "env": os.environ | (without_caches(venv) if read_only else {})}
    versions = run(venv / "bin/python", "-c", PROBE, **inside).strip()
    assert "the exact optimum" in run(venv / "bin/aocsi", *JOB, "--out", "out", **inside)
    assert "pooled-mgf" in run(venv / "bin/aocsi", "leaderboard", **inside)
    assert bool(list(venv.rglob("*.nbi"))) != read_only
    run("chmod", "-R", "u+w", venv)
    print(f"{title}: ok ({versions})", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        check(folder, "read-only wheel", list(folder.glob("*.whl")), read_only=True)
        floors = oldest("gymnasium", "numpy", "numba")
        check(folder, "sdist, oldest", [*folder.glob("*.tar.gz"), *floors])
        check(folder, "git", [f"git+{ROOT.as_uri()}"])
