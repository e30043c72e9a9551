"""Reading run folders side by side."""

import itertools
import os
from typing import Any

from aocsi_bench.analysis.results import Results, results_of
from aocsi_bench.store.folder import FolderError, RunFolder
from aocsi_bench.store.provenance import conflicts, rested_on
from aocsi_bench.store.settings import differences


def load_results(*folders: str | os.PathLike[str]) -> Results:
    """The runs of one or more folders, without running anything.

    A scenario or agent that differs from an earlier folder's of the same name is never pooled with
    it: it gets its folder as a suffix, and a line in `notices`.
    """
    if not folders:
        raise FolderError("name at least one run folder")
    merged, notices = RunFolder(None), []
    for path in folders:
        notices += _merge(RunFolder.read(path), merged)
    results = results_of(merged)
    releases = sorted({own.get("aocsi-gym", "unknown") for own in merged.settings["versions"]})
    if len(releases) > 1:
        notices.append(f"The runs were made with different releases: {', '.join(releases)}.")
    for scenario, runs in results.per_seed.groupby("scenario", sort=False):
        if len({frozenset(seeds) for _, seeds in runs.groupby("agent")["seed"]}) > 1:
            notices.append(
                f"Seeds differ among the agents on {scenario}; differences use shared seeds only."
            )
    results.notices += notices
    return results


def _merge(folder: RunFolder, merged: RunFolder) -> list[str]:
    """Add a folder's runs, and say which names had to change."""
    notices: dict[str, None] = {}

    def placed(part: str, name: str, where: str = str(folder.path), **more: Any) -> str:
        own = folder.settings[part][name] | more
        new, different = _place(merged.settings[part], name, own, where)
        if different:
            said = f"Settings differ: {name} in {where} is not the {name} read before it"
            notices[f"{said} ({different}). It is shown apart, as {new}."] = None
        return new

    scenarios = {name: placed("scenarios", name) for name in folder.settings["scenarios"]}
    agents = {}
    for name in folder.settings["agents"]:
        used = {run.get("provenance", "") for key, run in folder.runs.items() if key[1] == name}
        latest_first = [record for record in [*reversed(folder.provenance), ""] if record in used]
        for age, record in enumerate(latest_first or [""]):
            where = f"{folder.path}{', earlier version' * bool(age)}"
            rests_on = rested_on(folder, name, record)
            source = {"fingerprint": rests_on["agent"]} if "agent" in rests_on else {}
            agents[name, record] = placed("agents", name, where, rests_on=rests_on, **source)
            agents.setdefault((name, ""), agents[name, record])
    for (name, agent, seed), run in folder.runs.items():
        names = {"scenario": scenarios[name], "agent": agents[agent, run.get("provenance", "")]}
        if (names["scenario"], names["agent"], seed) not in merged.runs:
            merged.add(run | names, folder.frames[name, agent, seed].assign(**names), {})
    for state, reasons in folder.absent.items():
        for (name, agent, seed), reason in reasons.items():
            merged.absent[state][scenarios[name], agents[agent, ""], seed] = reason
    merged.settings["versions"] += folder.settings["versions"]
    return list(notices)


def _place(known: dict[str, Any], name: str, own: dict[str, Any], folder: str) -> tuple[str, str]:
    """Enter `own` under the first name that is free or holds its equal. Says how it differs."""

    def difference(other: dict[str, Any]) -> str:
        if "horizon" in own:
            return differences(other, own)
        if other["fingerprint"] != own["fingerprint"]:
            return "its code or options"
        return ", ".join(conflicts(other["rests_on"], own["rests_on"]))

    numbered = (f"{name} [{folder}, {number}]" for number in itertools.count(2))
    variants = [new for new in known if new.startswith(f"{name} [")]
    names = itertools.chain([name, *variants, f"{name} [{folder}]"], numbered)
    new = next(new for new in names if not difference(known.setdefault(new, own)))
    different = difference(known[name])
    known[new].get("rests_on", {}).update(own.get("rests_on", {}))
    return new, different
