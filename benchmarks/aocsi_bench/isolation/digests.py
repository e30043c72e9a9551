"""Short digests, which tell whether something is still what a run folder recorded."""

import hashlib
from pathlib import Path

import aocsi_agents
import aocsi_gym

# Digests of the source that played a run, under "aocsi-gym", "agent", "module NAME" or "file PATH".
Provenance = dict[str, str]


def digest(*parts: object) -> str:
    """Return a short digest of bytes, and of the text of anything else."""
    state = hashlib.sha256()
    for part in parts:
        state.update(
            hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest()
        )
    return state.hexdigest()[:16]


def content_digest(content: bytes) -> str:
    """Return the digest that a `Provenance` holds for a file with this content."""
    return digest(hashlib.sha256(content).digest())


_RESULT_PACKAGES = ("isolation", "agent_specs", "rollout", "ceilings")
_FOLDERS = [Path(package.__file__ or "").parent for package in (aocsi_gym, aocsi_agents)]
_FOLDERS += [Path(__file__).parents[1] / package for package in _RESULT_PACKAGES]
# The digest of all of our source that decides a run's result.
OUR_DIGEST = digest(
    *(
        file.read_bytes().replace(b"\r", b"")
        for folder in _FOLDERS
        for file in sorted(folder.rglob("*.py"))
    )
)
