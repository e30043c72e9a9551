"""Reading run folders side by side."""

import os
from typing import Any

from aocsi_bench.analysis.results import Results, results_of
from aocsi_bench.store.folder import FolderError, RunFolder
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
        folder, renamed = RunFolder.read(path), {}
        for part in ("scenarios", "agents"):
            for name, own in folder.settings[part].items():
                new, different = _place(merged.settings[part], name, own, os.fspath(path))
                renamed[part, name] = new
                if different:
                    notices.append(
                        f"Settings differ: {name} in {path} is not an earlier folder's {name} "
                        f"({different}). It is shown apart, as {new}."
                    )
        for (name, agent, seed), run in folder.runs.items():
            names = {"scenario": renamed["scenarios", name], "agent": renamed["agents", agent]}
            if (names["scenario"], names["agent"], seed) not in merged.runs:
                merged.add(run | names, folder.frames[name, agent, seed].assign(**names), {})
        for state, reasons in folder.absent.items():
            for (name, agent), reason in reasons.items():
                merged.absent[state][renamed["scenarios", name], renamed["agents", agent]] = reason
        merged.settings["versions"] += folder.settings["versions"]
    results = results_of(merged)
    releases = sorted({own.get("aocsi-gym", "unknown") for own in merged.settings["versions"]})
    if len(releases) > 1:
        notices.append(f"The runs were made with different releases: {', '.join(releases)}.")
    for scenario, runs in results.per_seed.groupby("scenario", sort=False):
        if len({frozenset(seeds) for _, seeds in runs.groupby("agent")["seed"]}) > 1:
            notices.append(
                f"Seeds differ among the agents on {scenario}; differences use shared seeds only."
            )
    results.notices = notices
    return results


def _place(known: dict[str, Any], name: str, own: dict[str, Any], folder: str) -> tuple[str, str]:
    """Enter `own` under the first name that is free or holds its equal. Says how it differs."""

    def difference(other: dict[str, Any]) -> str:
        if "horizon" in own:
            return differences(other, own)
        return "its code or options" if other["fingerprint"] != own["fingerprint"] else ""

    different = difference(known.setdefault(name, own))
    if not different:
        return name, ""
    variants = (new for new in known if new.startswith(f"{name} [") and not difference(known[new]))
    new = next(variants, f"{name} [{folder}]")
    known.setdefault(new, own)
    return new, different
