"""Which source played a folder's runs, so that runs of different source are told apart."""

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
    """Store an agent's outgoing fingerprint with those of its runs that do not have their own."""
    for key in keys:
        provenance = folder.provenance_of(folder.runs[key])
        if "agent" not in provenance:
            provenance = provenance | {"agent": fingerprint}
            folder.runs[key] = folder.with_provenance(folder.runs[key], provenance)


def note_alike(folder: RunFolder, key: Key) -> None:
    """Record that our present source has repeated a stored run, and so has the same agent."""
    then = folder.provenance_of(folder.runs[key]).get("aocsi-gym", OUR_DIGEST)
    pair = [key[1], then, OUR_DIGEST]
    if then != OUR_DIGEST and pair not in folder.alike:
        folder.alike.append(pair)


def rested_on(folder: RunFolder, agent: str, record: str) -> Provenance:
    """Return a provenance, with our latest source under which the agent is known to be the same."""
    provenance = dict(folder.provenance.get(record, {}))
    for name, then, later in folder.alike:
        if name == agent and provenance.get("aocsi-gym") == then:
            provenance["aocsi-gym"] = later
    return provenance
