"""Notices about how runs were played, which a reader of their tables must know."""

import shlex
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from aocsi_bench.ceilings.reference_values import picks_its_fading

_Runs = list[dict[str, Any]]


def run_notices(runs: _Runs) -> list[str]:
    """Return the notices for these entries of `run.json`, each once."""
    of_policies = [f"{run['agent']}: {text}" for run in runs for text in run.get("notices", ())]
    return [
        *_irregular_episodes(runs),
        *_other_commands(runs),
        *olla_notices(run["agent"] for run in runs if run.get("olla")),
        *dict.fromkeys(of_policies),
    ]


def olla_notices(agents: Iterable[str], noun: str = "agents") -> list[str]:
    """Return the notice that OLLA chose the rates of `agents`, if there are any."""
    names = ", ".join(dict.fromkeys(agents))
    notice = f"These {noun} choose only whom to serve, so OLLA chose their rates: {names}."
    return [notice] if names else []


def _irregular_episodes(runs: _Runs) -> list[str]:
    notices = {}
    for run in sorted(runs, key=lambda run: picks_its_fading(run.get("irregular", []))):
        if counts := run.get("irregular"):
            what = f"ended episodes at irregular lengths ({counts[0]} shorter than the last)"
            if counts[2:]:
                what = "stepped a copy of an environment in mid-episode, which shows its future"
            notices[run["scenario"], run["agent"]] = (
                f"On {run['scenario']}, {run['agent']} {what}. "
                + (
                    "No ceiling holds for that, so it has no learning score or regret."
                    if picks_its_fading(counts)
                    else "Its learning score and regrets are too good if it did so after bad luck."
                )
            )
    return list(notices.values())


def _other_commands(runs: _Runs) -> list[str]:
    """Return a notice for each recorded name whose seeds ran with other arguments than the seed."""
    firsts: dict[tuple[str, str], dict[str, Any]] = {}
    notices = {}
    for run in runs:
        if "command" in run["hyperparameters"] and run.get("rows", {}).get("eval") == 0:
            first = firsts.setdefault(key := (run["scenario"], run["agent"]), run)
            if not _same_but_for_the_seed(first, run):
                commands = (
                    f"seed {one['seed']}: {one['hyperparameters']['command']}"
                    for one in (first, run)
                )
                notices[key] = (
                    f"On {key[0]}, the seeds of {key[1]} ran with other arguments than the seed, "
                    f"and are pooled all the same ({'; '.join(commands)}). Give each setting its "
                    "own --name."
                )
    return list(notices.values())


def _same_but_for_the_seed(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether two commands differ only in a seed option, or in paths that hold the seed."""

    def words(run: dict[str, Any]) -> list[str]:
        given, kept = ["", *shlex.split(str(run["hyperparameters"]["command"]))], []
        for before, word in pairwise(given):
            is_option = "seed" in word.partition("=")[0].lower() and (
                word[:1] == "-" or "=" in word
            )
            is_value = before[:1] == "-" and "seed" in before.lower() and "=" not in before
            kept += [] if is_option or is_value else [word]
        return kept

    def same(word: str, other_word: str) -> bool:
        is_name = any(map(str.isalpha, word.rpartition("=")[2])) and not word[:1].isdigit()
        seeds = str(one["seed"]), str(other["seed"])
        return word == other_word or (is_name and word.replace(*seeds) == other_word)

    return len(words(one)) == len(words(other)) and all(map(same, words(one), words(other)))
