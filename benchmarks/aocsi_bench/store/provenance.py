"""Which source played a folder's runs, so that runs of different source are not mixed up."""

from collections.abc import Iterable

from aocsi_bench.isolation.digests import OUR_DIGEST, Provenance
from aocsi_bench.store.folder import Key, RunFolder

# Release 0.2 stored these too. They differ between seeds of the same source.
_NOT_SOURCE = ("module __main__", "state", "folder ", "path ")


def conflicts(one: Provenance, other: Provenance) -> list[str]:
    """Return the parts of the source of which two runs are known to have had different versions."""
    return sorted(
        part
        for part in one.keys() & other.keys()
        if one[part] != other[part] and not part.startswith(_NOT_SOURCE)
    )


def keep_fingerprint(folder: RunFolder, keys: Iterable[Key], fingerprint: str) -> None:
    """Store an agent's outgoing fingerprint with those of its runs that have none."""
    for key in keys:
        provenance = folder.provenance_of(folder.runs[key])
        if "agent" not in provenance:
            provenance = provenance | {"agent": fingerprint}
            folder.runs[key] = folder.with_provenance(folder.runs[key], provenance)


def record_same_results(folder: RunFolder, key: Key) -> None:
    """Record that our present source has repeated a stored run, and so has the same agent."""
    earlier = folder.provenance_of(folder.runs[key]).get("aocsi-gym", OUR_DIGEST)
    pair = [key[1], earlier, OUR_DIGEST]
    if earlier != OUR_DIGEST and pair not in folder.alike:
        folder.alike.append(pair)


def latest_provenance(folder: RunFolder, agent: str, provenance_id: str) -> Provenance:
    """Return a provenance, updated to the latest aocsi-gym source known to give the same runs."""
    provenance = dict(folder.provenance.get(provenance_id, {}))
    for name, earlier, later in folder.alike:
        if name == agent and provenance.get("aocsi-gym") == earlier:
            provenance["aocsi-gym"] = later
    return provenance
