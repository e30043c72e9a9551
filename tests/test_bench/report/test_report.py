import csv
import re
from html.parser import HTMLParser

import pandas as pd
import pytest

from aocsi_bench import evaluate, load_results, write_report
from aocsi_bench.display.style import styles_for
from aocsi_gym import load_scenario

SMALL = {"episodes": 3, "seeds": 2, "horizon": 20}
NAMES = [
    "<script>alert(1)</script>",
    "=1+1",
    "../../up",
    "NA",
    "_a$\\frac{$ & 50%|b",
    "'q",
    "Maf",
    "ceiling",
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_names_stay_text_everywhere(tmp_path):
    out, scenario = tmp_path / "a" / "run", load_scenario("trap").renamed("../<b>x")
    results = evaluate(dict.fromkeys([*NAMES, "maf"], "maf"), scenario, **SMALL, out=out)
    pd.testing.assert_frame_equal(load_results(out).episodes, results.episodes)
    page = Page(write_report(results, out))
    assert not {"script", "b"} & set(page.tags)
    assert {*NAMES, "../<b>x"} <= set(page.text)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert all(path.is_relative_to(out) for path in tmp_path.rglob("*") if path.is_file())
    assert len({path.name.lower() for path in out.glob("tb/*/*")}) == len(NAMES) + 2
    with (out / "episodes.csv").open() as file:
        assert not any(row["agent"].startswith("=") for row in csv.DictReader(file))
    assert r"\_a\$\textbackslash{}frac\{\$ \& 50\%\textbar{}b" in (out / "table.tex").read_text()
    markdown = (out / "table.md").read_text(encoding="utf-8")
    assert "<script>" not in markdown and r"50%\|b" in markdown


def test_folders_combine_and_differences_are_flagged(cli, tmp_path):
    evaluate(["mgf", "maf"], ["trap", "onoff"], **SMALL, out="old")
    evaluate(["myopic", "maf"], ["trap", "onoff"], **SMALL, out="new")
    evaluate({"mgf": "random"}, "trap", **SMALL | {"horizon": 25}, out="odd")
    together = evaluate(["mgf", "maf", "myopic"], ["trap", "onoff"], **SMALL)
    combined = load_results("old", "new")
    pd.testing.assert_frame_equal(combined.episodes, together.episodes)
    assert not combined.notices
    assert cli("report", "old", "new", "--out", "both")[0] == 0
    assert {path.name for path in (tmp_path / "both/figures").iterdir()} == {
        f"{stem}.{suffix}"
        for stem in ("trap", "onoff", "all.scenarios")
        for suffix in ("png", "pdf")
    }
    text = " ".join(Page(tmp_path / "both/report.html").text)
    assert all(
        part in text
        for part in ("Paired differences", "Interquartile", "difference from", "the ceiling is")
    )
    flagged = cli("report", "old", "odd", "--out", "mixed")[1]
    assert re.search(r"horizon 20 and 25.*shown apart, as trap \[odd\]", flagged)
    assert "mgf [odd]" in flagged
    assert "Settings differ" in (tmp_path / "mixed/report.html").read_text(encoding="utf-8")


def test_an_agent_keeps_its_colour():
    alone, among = styles_for(["mgf"]), styles_for(["x", "random", "mgf", "y"])
    assert alone["mgf"] == among["mgf"]
    assert len({style["color"] for style in among.values()}) == 4


def test_the_leaderboard_takes_a_new_agent_without_running_ours(cli, tmp_path):
    code, out, _ = cli("leaderboard", "--agent", "again=myopic", "--scenario", "busy", "--seeds", 2)
    assert code == 0 and "index-ppo" in out
    assert {run["agent"] for run in load_results(*tmp_path.glob("runs/*")).runs} == {"again"}
    ours, yours = (
        re.findall(rf"\d+\?? +{name} +(\S+ ± \S+)", out) for name in ("myopic", r"again \(yours\)")
    )
    assert ours == yours != []


def test_the_leaderboard_scores_against_the_ceilings_of_its_rows(cli, tmp_path):
    from aocsi_bench.analysis.leaderboard import Leaderboard

    (tmp_path / "mine.py").write_text("def pick(obs):\n    return [1] + [0] * (len(obs)//2 - 1)\n")
    common = ["--scenario", "random-mix", "--seeds", 1, "--agent", "mine.py:pick", "--out", "own"]
    shipped = Leaderboard.shipped().per_seed.query("scenario == 'random-mix' and seed == 0")
    assert cli("bench", *common, "--effort", 0)[0] == 0
    assert load_results("own").per_seed["best"].item() > shipped["best"].max() * 1.001
    for more in (["--reuse"], []):
        assert cli("leaderboard", *common, *more)[0] == 0
        own = load_results("own").per_seed
        for column in ("random", "best"):
            assert own[column].item() == pytest.approx(shipped[column].iloc[0], rel=1e-7)


def test_the_leaderboard_says_for_which_stored_agents_olla_chose_rates(cli):
    def printed(scenario):
        return " ".join(cli("leaderboard", "--scenario", scenario)[1].split())

    assert "OLLA chose their rates: maf, online-mgf, whittle." in printed("link-late")
    assert "OLLA chose their rates: maf, whittle." in printed("link-ack")
    assert "OLLA" not in printed("trap")


def test_a_report_that_is_older_than_the_runs_gets_a_notice(cli, tmp_path):
    def notices(agent):
        return " ".join(evaluate(agent, "trap", out="own", **SMALL).notices)

    bench = ["bench", "--scenario", "trap", "--out", "own", "--agent", "maf"]
    bench += [word for key, value in SMALL.items() for word in (f"--{key}", value)]
    assert cli(*bench)[0] == 0
    assert "older than its runs" not in notices("maf")
    assert "The report in own is older than its runs" in notices("myopic")
    code, out, _ = cli(*bench)
    assert code == 0 and "older" not in out + (tmp_path / "own/table.md").read_text("utf-8")
    assert "older than its runs" not in notices("myopic")


@pytest.mark.parametrize("flags", [[], ["--reuse"]])
def test_a_report_stays_current_when_a_run_is_repeated_with_the_same_result(cli, tmp_path, flags):
    (tmp_path / "mine.py").write_text(
        "from aocsi_agents import TableAgent\n"
        "import numpy as np\n"
        "class Mine(TableAgent):\n"
        "    def index_table(self):\n"
        "        return np.arange(10.0).reshape(10, 1, 1)\n"
    )
    command = ["leaderboard", "--scenario", "trap", "--seeds", 1, "--agent", "mine.py:Mine"]
    assert cli(*command, "--out", "own")[0] == cli("report", "own")[0] == 0
    code, out, _ = cli(*command, "--out", "own", *flags)
    assert code == 0 and "older than its runs" not in out


def test_the_caption_says_when_its_values_are_means_over_seeds():
    assert "Random earns 0.9500" in str(evaluate("maf", "trap", 1, 2))
    assert "Averaged over all seeds, random earns" in str(
        evaluate("maf", "random-mix", 1, 2, effort=0)
    )


def test_the_leaderboard_is_of_todays_scenarios_and_agents():
    from aocsi_bench.analysis.leaderboard import Leaderboard
    from aocsi_bench.store.settings import scenario_fingerprint
    from aocsi_bench.sweep.challenge import leaderboard_suites

    board = Leaderboard.shipped()
    names = [name for own in leaderboard_suites().values() for name in own]
    shipped = {name: own["fingerprint"] for name, own in board.scenarios.items()}
    assert shipped == {name: scenario_fingerprint(load_scenario(name)) for name in names}
    agents = ["whittle", "online-mgf", "online-whittle", "pooled-mgf"]
    fresh = evaluate(agents, "trap", seeds=1).per_seed
    both = fresh.merge(board.per_seed, on=["scenario", "agent", "seed"])
    assert len(both) == 4
    assert both["regret_x"].tolist() == pytest.approx(both["regret_y"].tolist(), rel=1e-2)
