"""The README's and the docs' code, and the examples, run as written."""

import json
import re
import runpy
import shlex
import sys
import tomllib
from importlib import import_module

import pytest

from aocsi_gym import load_scenario
from conftest import ROOT

pytestmark = pytest.mark.new_processes
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(code, names)
    assert capsys.readouterr().out


def test_scenario_files_in_the_docs_load(tmp_path):
    pages = ("scenarios.md", "link-adaptation.md", "new-users.md")
    texts = [text for page in pages for text in blocks(ROOT / "docs" / page, "toml")]
    assert len(texts) > len(pages)
    for text in texts:
        (tmp_path / "shown.toml").write_text(text)
        assert load_scenario(tmp_path / "shown.toml").n_users > 1


@pytest.fixture
def shell(cli, tmp_path):
    """Runs a page's block of `aocsi` commands, and gives the last one's output."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")

    def run(page, number):
        for command in blocks(ROOT / "docs" / page, "sh")[number].replace("\\\n", "").splitlines():
            words = [sys.executable if word == "python" else word for word in shlex.split(command)]
            code, out, err = cli(*words[1:])
            assert code == 0, err
        return out

    return run


def test_the_walk_from_log_to_report(shell, tmp_path):
    shell("real-channels.md", 0)
    assert (tmp_path / "runs/mine/report.html").exists()


def test_recording_a_single_file_script(shell):
    assert re.search(r"my-ppo .* 4,000\n", shell("your-agent.md", 0))


def test_recording_rl_zoo(shell):
    pytest.importorskip("rl_zoo3", reason="needs RL Zoo: pip install rl_zoo3")
    out = shell("your-agent.md", 1)
    assert re.search(r"zoo-ppo .* 4,000\n", out) and re.search(r"1  zoo-final +\d", out)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "benchmarks/LEADERBOARD.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (link or page.name)
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


def test_the_reference_has_every_public_name_and_no_other():
    from typer.main import get_command

    from aocsi_bench.cli import app

    sections = (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")[1:]
    listed = {own.split()[0].strip("`"): re.findall(r"(?m)^\| `(\w+)`", own) for own in sections}
    assert set(listed.pop("Commands")) == {"aocsi", *get_command(app).commands}
    assert len(listed) == 4
    for module, names in listed.items():
        assert sorted(names) == sorted(import_module(module).__all__)


def test_the_first_trainer_is_the_one_that_the_notebook_runs():
    """Training is too slow to repeat here, and the documentation build runs the notebook."""
    program = (ROOT / "examples/quick_start.py").read_text("utf-8").split("\n", 2)[2]
    for page in ("README.md", "docs/tutorial.md"):
        assert program in blocks(ROOT / page, "py")
    cells = json.loads((ROOT / "docs/notebook.ipynb").read_text("utf-8"))["cells"]
    trainer = program[: program.index("agents = ")]
    assert any(trainer in "".join(cell["source"]) for cell in cells)
    assert not any(cell.get("outputs") for cell in cells)


def test_the_citation_the_packages_and_the_command_have_this_version(cli):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    for package in ("aocsi_gym", "aocsi_agents", "aocsi_bench"):
        assert import_module(package).__version__ == version
    assert cli("--version") == (0, f"aocsi-gym {version}\n", "")


def test_own_agent(example):
    assert re.search(r"1  mgf.*2  MyAgent.*3  random", example("my_agent.py"), re.DOTALL)


def test_sb3_examples(example, tmp_path):
    assert "my model" in example("train_sb3.py", 4000)
    example("plot_learned_index.py", "trap_model.zip", "trap")
    assert (tmp_path / "learned-index.png").exists()
    assert 0.3 < float(example("maskable_ppo.py", 512).split()[-1]) < 2


def test_link_adaptation(example):
    assert re.search(r"mgf.*olla.*my_ppo", example("link_adaptation.py", 1), re.DOTALL)


def test_vector_loop(example):
    assert float(example("vector_loop.py").split()[-1]) == pytest.approx(2.451, abs=0.01)


def test_without_an_environment(example):
    assert "[0 1 0 1]" in example("without_an_environment.py")


def test_the_synthetic_log_is_what_its_script_writes(example, tmp_path):
    example("make_synthetic_drive.py")
    shipped = (ROOT / "examples/synthetic_drive.csv").read_text()
    assert (tmp_path / "synthetic_drive.csv").read_text() == shipped
