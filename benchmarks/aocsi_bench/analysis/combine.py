"""Loading the results of several run folders as one `Results`."""

import itertools
import os
from typing import Any

from aocsi_bench.analysis.results import Results, results_of
from aocsi_bench.store.folder import FolderError, RunFolder
from aocsi_bench.store.provenance import conflicts, latest_provenance
from aocsi_bench.store.settings import differences


def load_results(*folders: str | os.PathLike[str]) -> Results:
    """Return the results stored in one or more run folders, without running anything.

    A scenario or agent that differs from an earlier folder's of the same name is never pooled with
    it: it gets its folder as a suffix, and a line in `Results.notices`.

    Args:
        *folders: Folders written by `evaluate(out=...)` or by the `aocsi` command. If several hold
            the same run, the first is used.

    Raises:
        FolderError: If no folder is given, or one is not a run folder or cannot be read.
    """
    if not folders:
        raise FolderError("name at least one run folder")
    merged, notices = RunFolder(None), []
    for path in folders:
        notices += _merge(RunFolder.read(path), merged)
    results = results_of(merged)
    releases = sorted(
        {versions.get("aocsi-gym", "unknown") for versions in merged.settings["versions"]}
    )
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
    """Add the runs of `folder` to `merged`, and return a notice for each name that changed."""
    notices: dict[str, None] = {}

    def register(section: str, name: str, where: str = str(folder.path), **extra: Any) -> str:
        settings = folder.settings[section][name] | extra
        new_name, different = _register(merged.settings[section], name, settings, where)
        if different:
            message = f"Settings differ between two versions of {name} ({different})"
            notices[f"{message}. One is shown apart, as {new_name}."] = None
        return new_name

    scenarios = {name: register("scenarios", name) for name in folder.settings["scenarios"]}
    agents = {}
    for name in folder.settings["agents"]:
        used = {run.get("provenance", "") for key, run in folder.runs.items() if key[1] == name}
        latest_first = [digest for digest in [*reversed(folder.provenance), ""] if digest in used]
        for age, digest in enumerate(latest_first or [""]):
            where = f"{folder.path}{', earlier version' * bool(age)}"
            provenance = latest_provenance(folder, name, digest)
            source = {"fingerprint": provenance["agent"]} if "agent" in provenance else {}
            agents[name, digest] = register("agents", name, where, rests_on=provenance, **source)
            agents.setdefault((name, ""), agents[name, digest])
    for (name, agent, seed), run in folder.runs.items():
        names = {"scenario": scenarios[name], "agent": agents[agent, run.get("provenance", "")]}
        if (names["scenario"], names["agent"], seed) not in merged.runs:
            merged.add(run | names, folder.frames[name, agent, seed].assign(**names), {})
    for state, reasons in folder.absent.items():
        for (name, agent, seed), reason in reasons.items():
            merged.absent[state][scenarios[name], agents[agent, ""], seed] = reason
    merged.settings["versions"] += folder.settings["versions"]
    return list(notices)


def _register(
    known: dict[str, Any], name: str, settings: dict[str, Any], folder: str
) -> tuple[str, str]:
    """Add `settings` to `known`, under the first name that is free or holds equal settings.

    Returns:
        That name, and how `settings` differ from those under `name` (empty if they do not).
    """

    def difference(other: dict[str, Any]) -> str:
        if "horizon" in settings:
            return differences(other, settings)
        if other["fingerprint"] != settings["fingerprint"]:
            return "its code or options"
        return ", ".join(conflicts(other["rests_on"], settings["rests_on"]))

    numbered = (f"{name} [{folder}, {number}]" for number in itertools.count(2))
    variants = [candidate for candidate in known if candidate.startswith(f"{name} [")]
    names = itertools.chain([name, *variants, f"{name} [{folder}]"], numbered)
    candidate = next(
        candidate for candidate in names if not difference(known.setdefault(candidate, settings))
    )
    different = difference(known[name])
    known[candidate].get("rests_on", {}).update(settings.get("rests_on", {}))
    return candidate, different
